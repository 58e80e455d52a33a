import type { ComponentChildren, VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import type { Delivery } from '../api/connection.js';
import { facts, timeOf } from '../ui/format.js';

const MAX_CHARACTERS = 4000;
const MAX_HEADER_CHARACTERS = 500;

const shorten = (text: string, max: number): string =>
  text.length > max ? `${text.slice(0, max)}… (${text.length} characters)` : text;

interface MessageProps {
  delivery: Delivery;
  /** Whether the message is no longer where the list found it. */
  isGone?: boolean;
  before?: ComponentChildren;
  children?: ComponentChildren;
}

export function Message({ delivery, isGone, before, children }: MessageProps): VNode {
  const { exchange, routingKey, messageId, timestamp, attempt, redelivered, encoding, headers, body, dead } = delivery;
  const text = useMemo(
    () => shorten(encoding === 'json' ? JSON.stringify(body) : String(body), MAX_CHARACTERS),
    [delivery],
  );
  const details = facts(
    exchange,
    !before && messageId,
    timestamp && timeOf(timestamp),
    attempt > 1 && `attempt ${attempt}`,
    redelivered && 'redelivered',
    encoding === 'base64' && 'base64',
    Object.keys(headers).length > 0 && shorten(JSON.stringify(headers), MAX_HEADER_CHARACTERS),
  );
  return (
    <li class={isGone ? 'gone' : undefined}>
      {before}
      <p class="note">
        <b>{routingKey || '(no key)'}</b> · {details}
      </p>
      {dead && (
        <p class="bad">
          Died {timeOf(dead.at)} on attempt {dead.attempts}: {dead.reason}
        </p>
      )}
      <pre>{text}</pre>
      {children}
    </li>
  );
}

/** The list can be focused, so that the keyboard can scroll it. */
export function Messages({
  label,
  tall,
  children,
}: {
  label: string;
  tall?: boolean;
  children: VNode[];
}): VNode | null {
  if (children.length === 0) return null;
  return (
    <ol class={tall ? 'messages tall' : 'messages'} tabIndex={0} aria-label={label}>
      {children}
    </ol>
  );
}

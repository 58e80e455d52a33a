import { createHash } from 'node:crypto';
import { attemptOf, COPY_HEADERS, type Incoming, publishedTo } from '../../core/message/amqp-message.js';
import { headersJson } from '../../core/message/headers-json.js';
import type { MessageSelector } from './scan-pass.js';

const LENGTH = 22;
/** Reading a message can change these headers. The broker moves or removes the last two. */
const UNSTABLE_HEADERS = ['x-delivery-count', 'x-acquired-count', 'CC', 'BCC'];

export const checkFingerprint = (text: string): string | undefined =>
  text.length === LENGTH && /^[\w-]+$/.test(text) ? undefined : 'must be the fingerprint of a peeked message';

/**
 * Identifies a message by its content, because AMQP gives it no identity and a `messageId` can be missing or repeated.
 * The result stays the same if a scan requeues the message or replaces it with a copy.
 */
export function fingerprintOf(message: Incoming): string {
  const { headers = {}, messageId, timestamp, contentType, correlationId, replyTo, type, appId } = message.properties;
  const { exchange, routingKey } = publishedTo(message);
  const stable = Object.entries(headers)
    .filter(([name]) => name !== COPY_HEADERS.cc && !UNSTABLE_HEADERS.includes(name))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const envelope = [
    [exchange, routingKey, messageId, String(timestamp), contentType, correlationId, replyTo, type, appId],
    [attemptOf(message), headersJson({ at: headers[COPY_HEADERS.deadAt], why: headers[COPY_HEADERS.deadReason] })],
    headersJson(Object.fromEntries(stable)),
  ];
  const hash = createHash('sha256').update(JSON.stringify(envelope)).update(message.content);
  return hash.digest('base64url').slice(0, LENGTH);
}

/** Narrows a selector to one message for each fingerprint. A fingerprint that is listed twice selects two. */
export function narrowTo(fingerprints: string[] | undefined, selector: MessageSelector): MessageSelector {
  if (!fingerprints) return selector;
  const { max, matches } = selector;
  const wanted = [...fingerprints];
  return {
    ...selector,
    max: Math.min(max, wanted.length),
    // `matches` runs first, because a selector may observe every message.
    matches: (message) => (matches === 'all' || matches(message)) && wanted.includes(fingerprintOf(message)),
    handle: (message) => {
      const index = wanted.indexOf(fingerprintOf(message));
      if (index < 0) return Promise.resolve(false);
      wanted.splice(index, 1);
      return selector.handle(message);
    },
  };
}

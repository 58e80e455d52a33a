import type { Delivery } from '../../client.js';
import { element, timeOf } from './dom.js';

const MAX_CHARACTERS = 4000;

function bodyText({ body, encoding }: Delivery): string {
  const text = encoding !== 'json' && typeof body === 'string' ? body : JSON.stringify(body);
  return text.length > MAX_CHARACTERS ? `${text.slice(0, MAX_CHARACTERS)}… (${text.length} characters)` : text;
}

/** Renders a delivery as a list item. */
export function messageItem(delivery: Delivery, ...more: Node[]): HTMLElement {
  const { exchange, routingKey, timestamp, attempt, redelivered, encoding, headers, dead } = delivery;
  const details = [
    exchange,
    timestamp && timeOf(timestamp),
    attempt > 1 && `attempt ${attempt}`,
    redelivered && 'redelivered',
    encoding === 'base64' && 'base64',
    Object.keys(headers).length > 0 && JSON.stringify(headers).slice(0, 500),
  ];
  return element(
    'li',
    {},
    element(
      'p',
      { className: 'note' },
      element('b', {}, routingKey || '(no key)'),
      ` · ${details.filter(Boolean).join(' · ')}`,
    ),
    dead && element('p', { className: 'bad' }, `Died ${timeOf(dead.at)} on attempt ${dead.attempts}: ${dead.reason}`),
    element('pre', {}, bodyText(delivery)),
    ...more,
  );
}

import { createHash } from 'node:crypto';
import { attemptOf, COPY_HEADERS, type Incoming, publishedTo, textHeader } from './amqp-message.js';
import { headersJson } from './headers-json.js';

const LENGTH = 22;
const FIELDS = [
  'messageId',
  'contentType',
  'contentEncoding',
  'correlationId',
  'replyTo',
  'type',
  'appId',
  'priority',
] as const;
/** The broker and tracing change the first four between deliveries. A copy does not have the last two. */
const UNSTABLE_HEADERS = ['x-delivery-count', 'x-acquired-count', 'traceparent', 'tracestate', 'CC', 'BCC'];

export const isFingerprint = (text: string): boolean => text.length === LENGTH && /^[\w-]+$/.test(text);

/**
 * Identifies a message by its content, because AMQP gives it no identity and a `messageId` can be missing or repeated.
 * The result stays the same if a scan requeues the message or replaces it with a copy.
 */
export function fingerprintOf(message: Incoming): string {
  const { headers = {}, timestamp, userId = textHeader(headers, COPY_HEADERS.userId) } = message.properties;
  const { exchange, routingKey } = publishedTo(message);
  const stable = Object.entries(headers)
    .filter(([name]) => name !== COPY_HEADERS.cc && !UNSTABLE_HEADERS.includes(name))
    .sort(([a], [b]) => (a < b ? -1 : 1));
  const envelope = [
    [exchange, routingKey, String(timestamp), userId, ...FIELDS.map((name) => message.properties[name])],
    [attemptOf(message), headersJson({ at: headers[COPY_HEADERS.deadAt], why: headers[COPY_HEADERS.deadReason] })],
    headersJson(Object.fromEntries(stable)),
  ];
  const hash = createHash('sha256').update(JSON.stringify(envelope)).update(message.content);
  return hash.digest('base64url').slice(0, LENGTH);
}

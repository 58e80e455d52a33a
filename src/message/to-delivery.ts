import { isUtf8 } from 'node:buffer';
import { attemptOf, COPY_HEADERS, type Incoming, type Table, textHeader } from './amqp-message.js';
import { headersAsJson, timeOf } from './field-table.js';
import { publicExchange } from './names.js';

const JSON_TYPE = /^\s*[\w.+-]+\/([\w.+-]+\+)?json\s*(;|$)/i;
const COMPRESSION = /zip|deflate|compress|zlib|zstd|snappy|lz|xz|\bbr(otli)?\b/i;
// Escaping can make text six times as long, and V8 has no strings past 512 MiB.
const MAX_TEXT_BYTES = 64 * 1024 * 1024;

export interface LeaseFields {
  receipt: string;
  leaseExpiresAt: string;
}

function parses(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}

function bodyMembers({ content, properties: { contentType, contentEncoding } }: Incoming, exactBytes: boolean): string {
  const compressed = contentEncoding !== undefined && COMPRESSION.test(contentEncoding);
  if (exactBytes || compressed || content.length > MAX_TEXT_BYTES || !isUtf8(content)) {
    return `"encoding":"base64","body":"${content.toString('base64')}"`;
  }
  const text = content.toString();
  if (contentType === undefined || !JSON_TYPE.test(contentType) || !parses(text)) {
    return `"encoding":"text","body":${JSON.stringify(text)}`;
  }
  // In valid JSON a line break is only ever white space, and an event's data must be one line.
  return `"encoding":"json","body":${text.replace(/[\r\n]/g, ' ')}`;
}

function deathOf(message: Incoming, headers: Table | undefined): object | undefined {
  const at = textHeader(headers, COPY_HEADERS.deadAt);
  return at ? { reason: textHeader(headers, COPY_HEADERS.deadReason), at, attempts: attemptOf(message) } : undefined;
}

/** Any AMQP message as one line of JSON. The body is spliced in as text, which keeps its numbers' spelling. */
export function deliveryJson(message: Incoming, exactBytes: boolean, lease?: LeaseFields): string {
  const { fields, properties } = message;
  const { headers, expiration, timestamp } = properties;
  const envelope = JSON.stringify({
    exchange: publicExchange(textHeader(headers, COPY_HEADERS.exchange) ?? fields.exchange),
    routingKey: textHeader(headers, COPY_HEADERS.routingKey) ?? fields.routingKey,
    messageId: properties.messageId,
    timestamp: timestamp === undefined ? undefined : timeOf(timestamp),
    contentType: properties.contentType,
    contentEncoding: properties.contentEncoding,
    correlationId: properties.correlationId,
    replyTo: properties.replyTo,
    type: properties.type,
    appId: properties.appId,
    userId: properties.userId ?? textHeader(headers, COPY_HEADERS.userId),
    priority: properties.priority,
    ttlMs: expiration === undefined ? undefined : Number(expiration),
    persistent: properties.deliveryMode === 2,
    redelivered: fields.redelivered,
    attempt: attemptOf(message),
    dead: deathOf(message, headers),
    receipt: lease?.receipt,
    leaseExpiresAt: lease?.leaseExpiresAt,
    headers: headers ? headersAsJson(headers) : {},
  });
  return `${envelope.slice(0, -1)},${bodyMembers(message, exactBytes)}}`;
}

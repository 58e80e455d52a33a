import { SMALL_BYTES, type Steps } from '../input/steps.js';
import { attemptOf, COPY_HEADERS, type Incoming, publishedTo, type Table, textHeader } from './amqp-message.js';
import { bodyMembers, escapeLineBreaks, largeBodyMembers } from './body-json.js';
import { headersJson, timeOf } from './headers-json.js';
import { publicExchange } from './names.js';
import { readable } from './short-text.js';
import { joinText, type Text } from './text.js';

export interface LeaseFields {
  receipt: string;
  leaseExpiresAt: string;
}

function deadInfoOf(message: Incoming, headers: Table | undefined): object | undefined {
  const at = textHeader(headers, COPY_HEADERS.deadAt);
  return at ? { reason: textHeader(headers, COPY_HEADERS.deadReason), at, attempts: attemptOf(message) } : undefined;
}

/** Returns the JSON of a delivery without its body and its closing brace. */
function envelopeOf(message: Incoming, extra?: object): string {
  const { fields, properties } = message;
  const { headers, expiration, timestamp } = properties;
  const { exchange, routingKey } = publishedTo(message);
  const envelope = JSON.stringify({
    exchange: publicExchange(exchange),
    routingKey,
    messageId: readable(properties.messageId),
    timestamp: timestamp === undefined ? undefined : timeOf(timestamp),
    contentType: readable(properties.contentType),
    contentEncoding: readable(properties.contentEncoding),
    correlationId: readable(properties.correlationId),
    replyTo: readable(properties.replyTo),
    type: readable(properties.type),
    appId: readable(properties.appId),
    userId: properties.userId ?? textHeader(headers, COPY_HEADERS.userId),
    priority: properties.priority,
    ttlMs: expiration === undefined ? undefined : Number(expiration),
    persistent: properties.deliveryMode === 2,
    redelivered: fields.redelivered || headers?.[COPY_HEADERS.deliveries] !== undefined,
    deliveryCount: message.deliveryCount,
    attempt: attemptOf(message),
    dead: deadInfoOf(message, headers),
    ...extra,
  });
  return escapeLineBreaks(`${envelope.slice(0, -1)},"headers":${headers ? headersJson(headers) : '{}'},`);
}

export function isLarge({ content }: Incoming): boolean {
  return content.length > SMALL_BYTES;
}

/** Converts a small message (see `isLarge`) to one line of JSON. */
export function deliveryJson(message: Incoming, exactBytes: boolean, extra?: object): string {
  return `${envelopeOf(message, extra)}${escapeLineBreaks(bodyMembers(message, exactBytes))}}`;
}

/**
 * Converts a message of any size to one line of JSON.
 * @param extra additional members, such as the lease fields
 */
export function* deliverySteps(message: Incoming, exactBytes: boolean, extra?: object): Steps<Text> {
  if (!isLarge(message)) return deliveryJson(message, exactBytes, extra);
  return joinText([envelopeOf(message, extra), yield* largeBodyMembers(message, exactBytes), '}']);
}

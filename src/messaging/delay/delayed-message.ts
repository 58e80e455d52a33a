import { type Incoming, numberHeader, type Outgoing, type Table, textHeader } from '../../core/message/amqp-message.js';
import { nestTable, tableIn } from '../../core/message/field-table.js';
import { ENTRY_EXCHANGE, firstQueueOf, ladderHeaders, MAX_DELAY_MS, UNDELIVERABLE } from './ladder.js';

/** These headers are stored with users' messages, so their names are part of the ladder's versioned format. */
const HEADER_NAMES = {
  exchange: 'x-hopgate-to-exchange',
  routingKey: 'x-hopgate-to-routing-key',
  mandatory: 'x-hopgate-mandatory',
  headers: 'x-hopgate-headers',
  expiration: 'x-hopgate-to-expiration',
  priority: 'x-hopgate-priority',
  refusals: 'x-hopgate-refusals',
  dueAt: 'x-hopgate-due-at',
  reason: 'x-hopgate-undeliverable-reason',
} as const;

/** A delayed message, with the data that is needed to publish it when it is due. */
export interface DelayedMessage {
  message: Outgoing;
  mandatory: boolean;
  /** How many times the target has refused the message when it was due, for example because it was full. */
  refusals: number;
}

/**
 * Moves every property that the ladder would act on or change into the gateway's own headers. An `x-death` entry in the
 * original headers would make the broker drop the message as a dead-letter cycle. An expiration would release the
 * message early, and a priority would reorder a level.
 */
function pack(
  { message, mandatory, refusals }: DelayedMessage,
  exchange: string,
  routingKey: string,
  extra: object,
): Outgoing {
  const { headers, expiration, priority } = message.properties;
  const packedHeaders: Table = {
    [HEADER_NAMES.exchange]: message.exchange,
    [HEADER_NAMES.routingKey]: message.routingKey,
    [HEADER_NAMES.mandatory]: mandatory,
    [HEADER_NAMES.refusals]: refusals,
  };
  if (headers) packedHeaders[HEADER_NAMES.headers] = nestTable(headers);
  if (expiration !== undefined) packedHeaders[HEADER_NAMES.expiration] = expiration;
  if (priority !== undefined) packedHeaders[HEADER_NAMES.priority] = priority;
  const properties = {
    ...message.properties,
    expiration: undefined,
    priority: undefined,
    headers: Object.assign(packedHeaders, extra),
  };
  return { exchange, routingKey, content: message.content, properties };
}

/** @param dueAt in ms since the epoch. It is stored in the message, because a policy can shorten the ladder's waits. */
export function packForLadder(
  delayed: DelayedMessage,
  dueAt: number,
  now: number,
  routingHeadersFor: (waitMs: number) => Table = ladderHeaders,
): Outgoing {
  const waitMs = Math.min(Math.max(0, dueAt - now), MAX_DELAY_MS);
  const routingHeaders = routingHeadersFor(waitMs);
  const packed = pack(delayed, ENTRY_EXCHANGE, '', { ...routingHeaders, [HEADER_NAMES.dueAt]: dueAt });
  packed.queue = firstQueueOf(routingHeaders);
  return packed;
}

/** Returns undefined for a message that was packed before the due-time header was introduced. */
export function dueTimeOf({ properties }: Incoming): number | undefined {
  return numberHeader(properties.headers, HEADER_NAMES.dueAt);
}

export function packAsUndeliverable(delayed: DelayedMessage, reason: string): Outgoing {
  return pack(delayed, '', UNDELIVERABLE, { [HEADER_NAMES.reason]: reason });
}

export function whyUndeliverable({ properties }: Incoming): string {
  return textHeader(properties.headers, HEADER_NAMES.reason) ?? '';
}

/** Restores the original message. Returns undefined for a message that the gateway did not pack. */
export function unpack({ content, properties }: Incoming): DelayedMessage | undefined {
  const { headers: packedHeaders } = properties;
  const exchange = textHeader(packedHeaders, HEADER_NAMES.exchange);
  const routingKey = textHeader(packedHeaders, HEADER_NAMES.routingKey);
  if (exchange === undefined || routingKey === undefined) return undefined;
  const restored = {
    ...properties,
    userId: undefined,
    headers: tableIn(packedHeaders?.[HEADER_NAMES.headers]),
    expiration: textHeader(packedHeaders, HEADER_NAMES.expiration),
    priority: numberHeader(packedHeaders, HEADER_NAMES.priority),
  };
  return {
    message: { exchange, routingKey, content, properties: restored },
    mandatory: packedHeaders?.[HEADER_NAMES.mandatory] !== false,
    refusals: numberHeader(packedHeaders, HEADER_NAMES.refusals) ?? 0,
  };
}

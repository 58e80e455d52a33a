import { type Incoming, numberHeader, type Outgoing, type Table, textHeader } from '../../core/message/amqp-message.js';
import { nestTable, unnestTable } from '../../core/message/field-table.js';
import { ENTRY_EXCHANGE, firstQueueOf, ladderHeaders, MAX_DELAY_MS, UNDELIVERABLE } from './ladder.js';

/** Stored with users' messages, so these names belong to the ladder's version. */
const LABELS = {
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

/** A message that waits, and what is needed to send it on. */
export interface DelayedMessage {
  message: Outgoing;
  mandatory: boolean;
  /** How often its target has been full when it came due. */
  refusals: number;
}

/**
 * Packs away all that the ladder would act on or alter. An `x-death` among the message's own headers would get it
 * dropped as a cycle, an expiration would let it out early, and a priority would reorder a level.
 */
function pack(
  { message, mandatory, refusals }: DelayedMessage,
  exchange: string,
  routingKey: string,
  extra: object,
): Outgoing {
  const { headers, expiration, priority } = message.properties;
  const labels: Table = {
    [LABELS.exchange]: message.exchange,
    [LABELS.routingKey]: message.routingKey,
    [LABELS.mandatory]: mandatory,
    [LABELS.refusals]: refusals,
  };
  if (headers) labels[LABELS.headers] = nestTable(headers);
  if (expiration !== undefined) labels[LABELS.expiration] = expiration;
  if (priority !== undefined) labels[LABELS.priority] = priority;
  const properties = {
    ...message.properties,
    expiration: undefined,
    priority: undefined,
    headers: Object.assign(labels, extra),
  };
  return { exchange, routingKey, content: message.content, properties };
}

/** @param dueAt in ms since the epoch. It travels with the message, since a policy can cut the ladder's waits short. */
export function packForLadder(
  delayed: DelayedMessage,
  dueAt: number,
  now: number,
  steer: (waitMs: number) => Table = ladderHeaders,
): Outgoing {
  const waitMs = Math.min(Math.max(0, dueAt - now), MAX_DELAY_MS);
  const steering = steer(waitMs);
  const packed = pack(delayed, ENTRY_EXCHANGE, '', { ...steering, [LABELS.dueAt]: dueAt });
  packed.queue = firstQueueOf(steering);
  return packed;
}

/** Gives nothing for a message that was packed before this label existed. */
export function dueTimeOf({ properties }: Incoming): number | undefined {
  return numberHeader(properties.headers, LABELS.dueAt);
}

export function packAsUndeliverable(delayed: DelayedMessage, reason: string): Outgoing {
  return pack(delayed, '', UNDELIVERABLE, { [LABELS.reason]: reason });
}

export function whyUndeliverable({ properties }: Incoming): string {
  return textHeader(properties.headers, LABELS.reason) ?? '';
}

/** Gives nothing for a message that the gateway did not pack. */
export function unpack({ content, properties }: Incoming): DelayedMessage | undefined {
  const { headers: labels } = properties;
  const exchange = textHeader(labels, LABELS.exchange);
  const routingKey = textHeader(labels, LABELS.routingKey);
  if (exchange === undefined || routingKey === undefined) return undefined;
  const restored = {
    ...properties,
    userId: undefined,
    headers: unnestTable(labels?.[LABELS.headers]),
    expiration: textHeader(labels, LABELS.expiration),
    priority: numberHeader(labels, LABELS.priority),
  };
  return {
    message: { exchange, routingKey, content, properties: restored },
    mandatory: labels?.[LABELS.mandatory] !== false,
    refusals: numberHeader(labels, LABELS.refusals) ?? 0,
  };
}

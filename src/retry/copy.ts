import { COPY_HEADERS, type Incoming, type Outgoing, type Table, textHeader } from '../message/amqp-message.js';
import { checkShortText } from '../message/names.js';
import { Problem, quote } from '../problem/problem.js';

// The broker would route a copy with CC or BCC to those queues as well.
const LEFT_BEHIND = new Set<string>([
  'CC',
  'BCC',
  'x-delivery-count',
  COPY_HEADERS.deadAt,
  COPY_HEADERS.deadReason,
  COPY_HEADERS.expiration,
]);

export function deadQueueOf(queue: string): string {
  const dead = `${queue}.dead`;
  if (checkShortText(dead))
    throw Problem.invalid('queue', `leaves no room for a dead queue: ${quote(dead)} is over 255 bytes`);
  return dead;
}

/** A copy for one queue alone, which remembers where the original was published. */
export function copyFor(queue: string, { fields, properties, content }: Incoming, attempt: number): Outgoing {
  const {
    headers: original = {},
    userId,
    expiration = textHeader(original, COPY_HEADERS.expiration),
    ...rest
  } = properties;
  const headers: Table = {
    [COPY_HEADERS.exchange]: fields.exchange,
    [COPY_HEADERS.routingKey]: fields.routingKey,
    ...Object.fromEntries(Object.entries(original).filter(([name]) => !LEFT_BEHIND.has(name))),
    [COPY_HEADERS.attempt]: attempt,
    // The broker closes the channel of a publisher whose user id is not its own.
    ...(userId !== undefined && { [COPY_HEADERS.userId]: userId }),
  };
  // It does the same over an expiration that it cannot read, and any AMQP client can write that header.
  const ttl = expiration !== undefined && /^\d{1,10}$/.test(expiration) ? expiration : undefined;
  return { exchange: '', routingKey: queue, content, properties: { ...rest, expiration: ttl, headers } };
}

/** A dead message must not expire while it waits for a person, so its TTL is put aside for a redrive. */
export function markDead(copy: Outgoing, reason: string): Outgoing {
  const { expiration, headers, ...rest } = copy.properties;
  const marks = { [COPY_HEADERS.deadReason]: reason, [COPY_HEADERS.deadAt]: new Date().toISOString() };
  return {
    ...copy,
    properties: {
      ...rest,
      headers: { ...headers, ...marks, ...(expiration && { [COPY_HEADERS.expiration]: expiration }) },
    },
  };
}

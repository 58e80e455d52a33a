import { attemptOf, COPY_HEADERS, type Incoming, type Outgoing, type Table, textHeader } from './amqp-message.js';

// The broker would route a copy with CC or BCC to those queues as well.
const LEFT_BEHIND = new Set<string>([
  'CC',
  'BCC',
  'x-delivery-count',
  'x-acquired-count',
  COPY_HEADERS.deliveries,
  COPY_HEADERS.deadAt,
  COPY_HEADERS.deadReason,
  COPY_HEADERS.expiration,
]);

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
export function markDead(copy: Outgoing, reason: string, at = new Date().toISOString()): Outgoing {
  const { expiration, headers, ...rest } = copy.properties;
  const marks = { [COPY_HEADERS.deadReason]: reason, [COPY_HEADERS.deadAt]: at };
  return {
    ...copy,
    properties: {
      ...rest,
      headers: { ...headers, ...marks, ...(expiration && { [COPY_HEADERS.expiration]: expiration }) },
    },
  };
}

/** A copy that stands in for the message in its own queue. Only the broker's count of its deliveries starts anew. */
export function replacementOf(queue: string, message: Incoming, wasDelivered = true): Outgoing {
  const copy = copyFor(queue, message, attemptOf(message));
  if (wasDelivered)
    Object.assign(copy.properties.headers ?? {}, { [COPY_HEADERS.deliveries]: message.deliveryCount ?? 0 });
  const { headers } = message.properties;
  const deadAt = textHeader(headers, COPY_HEADERS.deadAt);
  return deadAt ? markDead(copy, textHeader(headers, COPY_HEADERS.deadReason) ?? '', deadAt) : copy;
}

import { DEATH_HEADERS, deathsOf, originOf } from '../../broker/dialect/deaths.js';
import { COPY_HEADERS, type Incoming, textHeader } from '../../core/message/amqp-message.js';

/** Whether the broker last dead-lettered the message from this queue. */
export function wasDeadLetteredFrom(queue: string, message: Incoming): boolean {
  return deathsOf(message)[0]?.queue === queue;
}

/** The reason that a worker gave, or else the broker's. */
export function reasonOf(message: Incoming): string {
  const given = textHeader(message.properties.headers, COPY_HEADERS.deadReason);
  return given ?? textHeader(deathsOf(message)[0], 'reason') ?? '';
}

/** The message as it was published, but for its TTL. With its record of deaths, the broker could take the next for a cycle and drop it. */
export function restoreOriginal(message: Incoming): Incoming {
  const { properties } = message;
  const headers = Object.entries(properties.headers ?? {}).filter(([name]) => !DEATH_HEADERS.test(name));
  return { ...message, fields: originOf(message), properties: { ...properties, headers: Object.fromEntries(headers) } };
}

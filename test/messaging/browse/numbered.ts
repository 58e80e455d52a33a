import { until } from '../../support/until.js';
import { QUORUM } from '../../support/world.js';

export const KEEPING_QUORUM = { ...QUORUM, 'x-delivery-limit': 2_000_000_000 };

/** Publishes a message for each number, with the id `mN`. */
export function sendNumbered(amqp, queue, numbers, { bodyOf = (n) => n, headersOf = () => ({}) } = {}) {
  return amqp.with(async (channel) => {
    await channel.confirmSelect();
    const envelope = (n) => ({ routingKey: queue, messageId: `m${n}`, durable: true, headers: headersOf(n) });
    await Promise.all(numbers.map((n) => channel.basicPublish(envelope(n), bodyOf(n))));
  });
}

export const numbersOf = (messages) => messages.map(({ messageId }) => Number(messageId.slice(1)));

/** Removes the messages that are ready, and returns their numbers. */
export async function takeNumbers(amqp, queue) {
  const depth = await amqp.depth(queue);
  const arrived = await amqp.collect(queue);
  await until(() => arrived.length >= depth);
  return numbersOf(arrived);
}

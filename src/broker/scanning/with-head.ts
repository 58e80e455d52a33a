import type { ConsumeMessage } from 'amqplib';
import type { Incoming } from '../../core/message/amqp-message.js';
import type { Channel } from '../connections/channel.js';

/** Returns whether to remove the message. `crowded` is true if another consumer may hold an earlier message. */
export type FinishHead = (head: Incoming, crowded: boolean) => Promise<boolean>;

/**
 * Fetches the first message of a quorum queue, if there is one, and removes it if `finish` returns true. Otherwise,
 * closes the channel to requeue the message, because on RabbitMQ 3 a nack would move it to the end of the queue.
 *
 * This uses a consumer instead of basic.get. If a message's TTL expires during a basic.get, the broker does not
 * dead-letter it until the next message arrives.
 */
export function withHead(channel: Channel, queue: string, finish: FinishHead): Promise<void> {
  return channel.call(async (raw) => {
    const taken: ConsumeMessage[] = [];
    await raw.prefetch(1);
    const { consumerTag } = await raw.consume(queue, (message) => message && taken.push(message));
    await raw.cancel(consumerTag);
    const [head] = taken;
    if (!head) return;
    // The broker counts a cancelled consumer for as long as it holds a message, so the count includes this one.
    const crowded = (await raw.checkQueue(queue)).consumerCount > 1;
    let removes = false;
    try {
      removes = await finish(head, crowded);
    } finally {
      if (removes) raw.ack(head);
      else await channel.closeAndWait();
    }
  });
}

import type { ConsumeMessage } from 'amqplib';
import type { Incoming } from '../../core/message/amqp-message.js';
import type { Channel } from '../connections/channel.js';

/** Gives whether to remove the message. `crowded` says that another consumer may hold an earlier one. */
export type FinishHead = (head: Incoming, crowded: boolean) => Promise<boolean>;

/**
 * Takes the first message of a quorum queue, if it has one, and removes it if `finish` says so. Otherwise it goes back
 * by closing the channel, since on RabbitMQ 3 a nack would send it to the end of the queue.
 *
 * It consumes, because a message whose TTL runs out during a basic.get is not dead-lettered until the next one arrives.
 */
export function withHead(channel: Channel, queue: string, finish: FinishHead): Promise<void> {
  return channel.call(async (raw) => {
    const taken: ConsumeMessage[] = [];
    await raw.prefetch(1);
    const { consumerTag } = await raw.consume(queue, (message) => message && taken.push(message));
    await raw.cancel(consumerTag);
    const [head] = taken;
    if (!head) return;
    // A cancelled consumer is counted for as long as it holds a message.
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

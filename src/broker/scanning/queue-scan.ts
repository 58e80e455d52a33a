import type { ConsumeMessage } from 'amqplib';
import { Notifier, pause } from '../../core/lifecycle/waiting.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { type Channel, LINGER_MS } from '../connections/channel.js';
import { NOT_A_STREAM } from '../dialect/arguments.js';
import type { QueueInfo } from '../queue-inspector.js';

// If no message arrives for this long, the scan asks the broker whether another consumer has taken the rest.
const QUIET_MS = 100;

const tagged = (deliveryTag: number): ConsumeMessage => ({ fields: { deliveryTag } }) as ConsumeMessage;

/**
 * Fetches a queue's messages one window at a time, on a dedicated channel. The scan does not store the messages, so it
 * can hold any number of them unacked in bounded memory. The broker requeues every message that is not acked, even if
 * this replica is killed.
 */
export class QueueScan {
  /** The number of messages that are fetched and not acked. */
  held = 0;
  private acked = 0;
  private readonly changed = new Notifier();

  constructor(
    private readonly channel: Channel,
    private readonly queue: string,
    private readonly info: QueueInfo,
  ) {
    channel.onClosed(() => this.changed.notify());
  }

  async countReady(): Promise<number> {
    return (await this.channel.call((raw) => raw.checkQueue(this.queue))).messageCount;
  }

  /** Returns how many messages arrived. That is less than `count` only if the queue has no more. */
  async take(count: number, visit: (message: Incoming) => void): Promise<number> {
    let taken = 0;
    const receive = (message: Incoming | null): void => {
      if (!message) return;
      this.held++;
      visit(message);
      if (++taken === count) this.changed.notify();
    };
    // Cancelling a consumer would delete an auto-delete queue, so such a queue is read with basic.get.
    await (this.info.autoDelete ? this.get(count, receive) : this.consume(count, receive, () => taken));
    return taken;
  }

  /** Must only be called between windows, because each ack lets a running consumer receive one more message. */
  async ack(deliveryTags: number[]): Promise<void> {
    await this.channel.call(async (raw) => {
      for (const tag of deliveryTags) raw.ack(tagged(tag));
      // AMQP does not answer an ack. The answer to this call shows that the broker has read the acks.
      await raw.prefetch(1);
    });
    this.held -= deliveryTags.length;
    this.acked += deliveryTags.length;
  }

  /** Requeues these messages, so that a later window fetches them again. Like `ack`, it is called between windows. */
  async giveBack(deliveryTags: number[]): Promise<void> {
    await this.channel.call(async (raw) => {
      for (const tag of deliveryTags) raw.nack(tagged(tag));
      await raw.prefetch(1);
    });
    this.held -= deliveryTags.length;
  }

  /** Requeues every held message. The broker finishes doing so shortly after this returns. */
  async end(): Promise<void> {
    const { channel } = this;
    const isQuorum = this.info.type === 'quorum';
    // From RabbitMQ 4.3, closing the channel counts against a quorum queue's delivery limit and a nack does not, so the
    // scan nacks. On earlier versions it only closes the channel, because a nack would lose the order.
    const nacks = isQuorum && channel.dialect.nackIsFree && this.held > 0;
    if (nacks) await channel.call((raw) => Promise.resolve(raw.nackAll(true))).catch(() => undefined);
    const closed =
      isQuorum && (nacks || this.acked > 0)
        ? pause(LINGER_MS).then(() => channel.closeAndWait())
        : channel.closeAndWait();
    if (this.held > 0 && !nacks) await closed;
  }

  private async get(count: number, receive: (message: Incoming) => void): Promise<void> {
    for (let left = count; left > 0; left--) {
      const message = await this.channel.call((raw) => raw.get(this.queue));
      if (!message) return;
      receive(message);
    }
  }

  private async consume(
    count: number,
    receive: (message: Incoming | null) => void,
    taken: () => number,
  ): Promise<void> {
    const { consumerTag } = await this.channel.call(async (raw) => {
      await raw.prefetch(count);
      return raw.consume(this.queue, receive, { arguments: NOT_A_STREAM });
    });
    for (let before = -1; !(await this.changed.until(() => taken() >= count || !this.channel.open, QUIET_MS));) {
      if (taken() === before && (await this.countReady()) === 0) break;
      before = taken();
    }
    await this.channel.call((raw) => raw.cancel(consumerTag));
  }
}

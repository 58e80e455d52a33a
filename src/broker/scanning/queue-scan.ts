import type { ConsumeMessage } from 'amqplib';
import { Notifier, pause } from '../../core/lifecycle/waiting.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { type Channel, LINGER_MS } from '../connections/channel.js';
import { NOT_A_STREAM } from '../dialect/arguments.js';
import type { QueueInfo } from '../queue-inspector.js';

// With nothing for this long, the broker is asked whether another consumer has taken the rest.
const QUIET_MS = 100;

const tagged = (deliveryTag: number): ConsumeMessage => ({ fields: { deliveryTag } }) as ConsumeMessage;

/**
 * Takes a queue's messages a window at a time, on a channel of its own. It keeps nothing of a message, so any number can
 * be held unacked in bounded memory. Whatever is not acked goes back, even if this replica is killed.
 */
export class QueueScan {
  /** How many are taken and not acked. */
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

  /** Returns how many came, which is fewer only if the queue ran out. */
  async take(count: number, visit: (message: Incoming) => void): Promise<number> {
    let taken = 0;
    const receive = (message: Incoming | null): void => {
      if (!message) return;
      this.held++;
      visit(message);
      if (++taken === count) this.changed.notify();
    };
    // The end of a consumer would delete an auto-delete queue.
    await (this.info.autoDelete ? this.get(count, receive) : this.consume(count, receive, () => taken));
    return taken;
  }

  /** Only between windows, since an ack earns a running consumer one more message. */
  async ack(deliveryTags: number[]): Promise<void> {
    await this.channel.call(async (raw) => {
      for (const tag of deliveryTags) raw.ack(tagged(tag));
      // AMQP does not answer an ack, so the next answer shows that the broker has read them.
      await raw.prefetch(1);
    });
    this.held -= deliveryTags.length;
    this.acked += deliveryTags.length;
  }

  /** Gives back all that is held. The broker does so a moment after this returns. */
  async end(): Promise<void> {
    const { channel } = this;
    const isQuorum = this.info.type === 'quorum';
    // Where a nack is free it must be one, as closing counts against the delivery limit. Before, a nack loses the order.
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

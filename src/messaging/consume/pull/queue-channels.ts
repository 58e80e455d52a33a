import { isDeepStrictEqual } from 'node:util';
import { hasCode } from '../../../broker/dialect/broker-errors.js';
import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';

// Leases that start within this time of each other would reach a consumer timeout together, so they may share a
// channel.
const SAME_AGE_MS = 1000;
const QUICK_JOB_MS = 100;
const CHANNELS_FOR_QUICK_JOBS = 32;
const MAX_CHANNELS = 256;

/** The channels that one queue's pulls borrow. They stay open between pulls, and keep their leases. */
export class QueueChannels {
  private available: ConsumerChannel[] = [];
  private lent = 0;
  private info?: QueueInfo;
  /** The channels that were opened with the queue's current `QueueInfo`. */
  private current = new WeakSet<ConsumerChannel>();

  constructor(
    private readonly queue: string,
    private readonly consumers: Consumers,
    private readonly atOnce: number,
    private readonly onRequeue: () => void,
  ) {}

  /** The borrower must return the channel with `putBack`. */
  async lend(info: QueueInfo): Promise<ConsumerChannel> {
    if (info !== this.info && !isDeepStrictEqual(info, this.info)) this.retire();
    this.info = info;
    this.available = this.available.filter((channel) => channel.open);
    this.lent++;
    try {
      return this.reuse() ?? (await this.open(info));
    } catch (error) {
      const shared = hasCode(error, 'overloaded') ? this.available.pop() : undefined;
      if (shared?.open) return shared;
      this.lent--;
      throw error;
    }
  }

  putBack(channel: ConsumerChannel): void {
    this.lent--;
    if (!this.current.has(channel)) channel.retire();
    if (channel.open) this.available.push(channel);
  }

  /** Releases each channel once its leases are settled. */
  retire(): void {
    for (const channel of this.available.splice(0)) channel.retire();
    this.current = new WeakSet();
  }

  private async open({ autoDelete }: QueueInfo): Promise<ConsumerChannel> {
    const { current } = this;
    const channel = await this.consumers.open(this.queue, autoDelete ? 'get' : 'consume');
    current.add(channel);
    channel.onSettlementsSent((requeued) => requeued && this.onRequeue());
    return channel;
  }

  /**
   * Prefers a channel with no leases, because the acks of the next pull then fit in one frame. Avoids a channel with an
   * old lease, because the broker's consumer timeout for that lease would also end the new ones.
   */
  private reuse(): ConsumerChannel | undefined {
    const { available } = this;
    const now = performance.now();
    const ageOf = ({ heldSince = now }: ConsumerChannel): number => now - heldSince;
    const eligible = available.filter((channel) => !channel.sharesTimeout || ageOf(channel) < SAME_AGE_MS);
    const free = eligible.filter(({ busy }) => !busy);
    const count = eligible.length + this.lent;
    let best = free.find(({ unsettledCount }) => unsettledCount === 0);
    // Avoid channels with very recent leases. The acks of quick jobs arrive soon, and would wait behind the new pull's
    // calls.
    if (count > this.atOnce) best ??= free.find((channel) => ageOf(channel) > QUICK_JOB_MS);
    if (count > CHANNELS_FOR_QUICK_JOBS) best ??= free[0] ?? eligible[0];
    if (best) return available.splice(available.indexOf(best), 1)[0];
    return available.length >= MAX_CHANNELS ? available.pop() : undefined;
  }
}

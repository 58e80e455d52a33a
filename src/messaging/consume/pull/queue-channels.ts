import { isDeepStrictEqual } from 'node:util';
import { hasCode } from '../../../broker/dialect/broker-errors.js';
import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';

// Leases that began this close together run into a consumer timeout together.
const SAME_AGE_MS = 1000;
const QUICK_JOB_MS = 100;
const CHANNELS_FOR_QUICK_JOBS = 32;
const MAX_CHANNELS = 256;

/** The channels that one queue's pulls take turns on. They stay here between pulls, with their leases. */
export class QueueChannels {
  private resting: ConsumerChannel[] = [];
  private lent = 0;
  private info?: QueueInfo;
  /** The channels that were opened for the queue as it now is. */
  private current = new WeakSet<ConsumerChannel>();

  constructor(
    private readonly queue: string,
    private readonly consumers: Consumers,
    private readonly atOnce: number,
  ) {}

  /** Every channel that this gives must come back through `putBack`. */
  async lend(info: QueueInfo): Promise<ConsumerChannel> {
    if (info !== this.info && !isDeepStrictEqual(info, this.info)) this.retire();
    this.info = info;
    this.resting = this.resting.filter((channel) => channel.open);
    this.lent++;
    try {
      return this.reuse() ?? (await this.open(info));
    } catch (error) {
      const shared = hasCode(error, 'overloaded') ? this.resting.pop() : undefined;
      if (shared?.open) return shared;
      this.lent--;
      throw error;
    }
  }

  putBack(channel: ConsumerChannel): void {
    this.lent--;
    if (!this.current.has(channel)) channel.retire();
    if (channel.open) this.resting.push(channel);
  }

  /** The channels go once their leases are settled. */
  retire(): void {
    for (const channel of this.resting.splice(0)) channel.retire();
    this.current = new WeakSet();
  }

  private async open({ autoDelete }: QueueInfo): Promise<ConsumerChannel> {
    const { current } = this;
    const channel = await this.consumers.open(this.queue, autoDelete ? 'get' : 'consume');
    current.add(channel);
    return channel;
  }

  /**
   * A channel with no leases on it is best: the next pull's acks then fit one frame. One with an old lease is worst,
   * since the broker's consumer timeout would end the new leases with it.
   */
  private reuse(): ConsumerChannel | undefined {
    const { resting } = this;
    const now = performance.now();
    const ageOf = ({ heldSince = now }: ConsumerChannel): number => now - heldSince;
    const fit = resting.filter((channel) => !channel.sharesTimeout || ageOf(channel) < SAME_AGE_MS);
    const free = fit.filter(({ busy }) => !busy);
    const count = fit.length + this.lent;
    let best = free.find(({ unsettledCount }) => unsettledCount === 0);
    // The acks of quick jobs are about to come, and would wait behind a new pull's calls.
    if (count > this.atOnce) best ??= free.find((channel) => ageOf(channel) > QUICK_JOB_MS);
    if (count > CHANNELS_FOR_QUICK_JOBS) best ??= free[0] ?? fit[0];
    if (best) return resting.splice(resting.indexOf(best), 1)[0];
    return resting.length >= MAX_CHANNELS ? resting.pop() : undefined;
  }
}

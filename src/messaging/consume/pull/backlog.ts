import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';

/**
 * Estimates how many of a queue's ready messages no pull on this replica has asked for yet.
 *
 * A fetch that receives fewer messages than it asked for must cancel a consumer that has credit left. A quorum queue
 * then requeues any message that is on its way to that consumer, and marks it as redelivered. Grouping pulls must not
 * cause this. A group therefore asks only for `certain` messages, and no other fetch may take those.
 */
export class Backlog {
  /** The last count of ready messages, minus those asked for since. Using it saves a round trip on a long queue. */
  likely = 0;
  /** How many messages of the last count may go to fetches that had already started. */
  private contested = 0;
  private totalAsked = 0;
  private totalEnded = 0;
  private readonly groupFetches = new Set<Promise<unknown>>();

  /** A lower bound on the available messages, unless the queue has a consumer outside this replica's pulls. */
  get certain(): number {
    return this.likely - this.contested;
  }

  async count(channel: ConsumerChannel): Promise<void> {
    const endedBefore = this.totalEnded;
    this.likely = await channel.countReady();
    this.contested = this.totalAsked - endedBefore;
  }

  forget(): void {
    this.likely = 0;
  }

  /** Runs a fetch of `count` messages. If that is more than `certain`, it first waits for the fetches of groups. */
  async fetch<T>(count: number, forGroup: boolean, run: () => Promise<T>): Promise<T> {
    const mustWait = count > this.certain && this.groupFetches.size > 0;
    this.likely -= count;
    this.totalAsked += count;
    const result = mustWait ? Promise.allSettled(this.groupFetches).then(run) : run();
    if (forGroup) this.groupFetches.add(result);
    try {
      return await result;
    } finally {
      this.groupFetches.delete(result);
      this.totalEnded += count;
    }
  }
}

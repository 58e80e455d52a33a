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
  private requeuedSinceCount = false;
  private readonly groupFetches = new Set<Promise<unknown>>();

  /** A lower bound on the available messages, unless the queue has a consumer outside this replica's pulls. */
  get certain(): number {
    return this.likely - this.contested;
  }

  /**
   * Returns false if the count may be too low. AMQP does not confirm a requeue, and a queue may answer a count before
   * it has applied one. It does start a consumer only after that. The first count after a requeue is therefore at least
   * 1, so that the pull fetches a message and then counts again.
   */
  async count(channel: ConsumerChannel): Promise<boolean> {
    const { totalEnded: endedBefore, requeuedSinceCount: mayBeLow } = this;
    this.requeuedSinceCount = false;
    const ready = await channel.countReady();
    const guessed = mayBeLow && ready === 0 ? 1 : 0;
    this.likely = ready + guessed;
    this.contested = this.totalAsked - endedBefore + guessed;
    return !mayBeLow;
  }

  noteRequeue(): void {
    this.requeuedSinceCount = true;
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

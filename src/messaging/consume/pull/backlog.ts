import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';

/**
 * How many of a queue's ready messages no pull on this replica has asked for yet.
 *
 * A round that asks for more messages than it gets must cancel a consumer that has credit left. A quorum queue takes
 * back any message that is on its way to that consumer, and marks it redelivered. Grouping pulls must not cause this,
 * so a group asks only for `certain` messages, and no other round may take those.
 */
export class Backlog {
  /** The last count of ready messages, less those asked for since. It saves a round trip on a deep queue. */
  likely = 0;
  /** How many messages of the last count may go to rounds that had already begun. */
  private contested = 0;
  private totalAsked = 0;
  private totalEnded = 0;
  private readonly groupFetches = new Set<Promise<unknown>>();

  /** Holds unless the queue has a consumer elsewhere. */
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

  /** Runs a round that asks for `count` messages. If they are not certain, the groups get theirs first. */
  async fetch<T>(count: number, forGroup: boolean, round: () => Promise<T>): Promise<T> {
    const mustWait = count > this.certain && this.groupFetches.size > 0;
    this.likely -= count;
    this.totalAsked += count;
    const result = mustWait ? Promise.allSettled(this.groupFetches).then(round) : round();
    if (forGroup) this.groupFetches.add(result);
    try {
      return await result;
    } finally {
      this.groupFetches.delete(result);
      this.totalEnded += count;
    }
  }
}

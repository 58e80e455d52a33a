import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES } from '../../../broker/consuming/message-sizes.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { PullOptions } from './pull.js';

const NEVER_ABORTED = new AbortController().signal;

/**
 * Combines several pulls into one, so that they share round trips to the broker. A group only fetches messages that are
 * ready, and fetches none for a client that has disconnected.
 */
export class PullGroup implements PullOptions {
  readonly grouped = true;
  readonly deadline = 0;
  readonly signal = NEVER_ABORTED;
  readonly maxBytes: number;
  /**
   * The account of the member with the most capacity. It is charged for the messages until `share` distributes them.
   */
  readonly account: string;

  constructor(
    private readonly members: PullOptions[],
    budget: Budget,
  ) {
    this.maxBytes = CLIENT_BYTES * members.length;
    this.account = members
      .map(({ account }) => account)
      .reduce((best, account) => (budget.roomFor(account) > budget.roomFor(best) ? account : best));
  }

  get max(): number {
    return this.members.reduce((sum, { max, signal }) => (signal.aborted ? sum : sum + max), 0);
  }

  /**
   * Distributes the deliveries among the members, keeping the order of both. A member's entry is undefined if no
   * message was left for it.
   */
  share(deliveries: Delivery[]): (Delivery[] | undefined)[] {
    const shares = this.members.map(({ max, signal, account }) => {
      let [count, bytes] = [0, 0];
      for (const delivery of signal.aborted ? [] : deliveries) {
        bytes += delivery.bytes;
        if (count === max || (count > 0 && bytes > CLIENT_BYTES)) break;
        if (delivery.account !== account) delivery.chargeTo(account);
        count++;
      }
      return count > 0 ? deliveries.splice(0, count) : undefined;
    });
    giveBack(deliveries);
    return shares;
  }
}

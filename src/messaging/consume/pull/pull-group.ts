import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES } from '../../../broker/consuming/message-sizes.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { PullOptions } from './pull.js';

const NEVER = new AbortController().signal;

/**
 * Several pulls as one, so that they share its round trips to the broker. It takes only what is ready, and asks for
 * nothing on behalf of a client that has left.
 */
export class PullGroup implements PullOptions {
  readonly grouped = true;
  readonly deadline = 0;
  readonly signal = NEVER;
  readonly maxBytes: number;
  /** The messages count for the member with the most room, until they are shared out. */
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

  /** Gives each member its messages, in the order of both, or nothing if none was left for it. */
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

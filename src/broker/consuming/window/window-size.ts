import type { Budget } from '../../../core/limits/budget.js';
import { MessageSizes } from '../message-sizes.js';
import { MESSAGE_OVERHEAD_BYTES } from './window-channel.js';

export const MAX_WINDOW = 1000;

/** Chooses how many messages each of a queue's windows holds. A consumer's prefetch cannot change once it has started. */
export class WindowSize {
  /** Set if the last window closed with its messages in order, so that the next one may take only the first of them. */
  mayTakePart = false;
  private readonly sizes = new MessageSizes();

  /** @param reach how many messages the earlier windows may have returned to a quorum queue */
  constructor(
    private readonly queue: string,
    private readonly budget: Budget,
    public reach: number | undefined,
  ) {}

  /** How many messages of the recent size fill half of the bytes that the window may use. */
  get fitting(): number {
    const { budget, queue } = this;
    const allowed = Math.min(budget.limit / 2, budget.usedBy(queue) + Math.max(0, budget.roomFor(queue)));
    return Math.min(MAX_WINDOW, this.sizes.fit(allowed / 2));
  }

  get isOverBudget(): boolean {
    const { budget, queue } = this;
    return budget.usedBy(queue) > budget.limit / 2 || budget.roomFor(queue) < 0;
  }

  note(bytes: number): void {
    this.sizes.note(bytes + MESSAGE_OVERHEAD_BYTES);
  }

  /** @param mustSort whether the queue may start with returned messages, which the window needs all of to sort them */
  choose(mustSort: boolean): number {
    const needed = mustSort && !this.mayTakePart ? (this.reach ?? MAX_WINDOW) : 1;
    return Math.max(this.fitting, needed);
  }
}

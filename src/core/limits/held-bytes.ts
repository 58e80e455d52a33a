import { Injectable } from '@nestjs/common';
import { Settings } from '../config/settings.js';
import { Problem } from '../problem/problem.js';
import { Accounts } from './accounts.js';
import { ALWAYS_SHARED, Budget } from './budget.js';

/** The budgets for messages that this replica has taken from the broker. `MAX_HELD_BYTES` sizes them all. */
@Injectable()
export class HeldBytes {
  /** Deliveries that are not settled, and responses that are not written, by account. */
  readonly deliveries: Budget;
  /** Large events that wait to be converted to JSON, by exchange or stream. */
  readonly converting: Budget;
  /** What webhooks, the delay relay and stream reads hold. Each has a bound of its own. */
  readonly background = new Budget(Infinity, { shared: false });
  /** For events that are written to clients who have not taken them yet. */
  readonly unsentEventsLimit: number;
  /** For the recent messages of all streams together. */
  readonly streamCacheLimit: number;
  private readonly others: (() => number)[] = [];

  constructor({ MAX_HELD_BYTES }: Settings, accounts: Accounts) {
    this.deliveries = new Budget(MAX_HELD_BYTES, accounts);
    this.converting = new Budget(MAX_HELD_BYTES / 2, ALWAYS_SHARED);
    this.unsentEventsLimit = MAX_HELD_BYTES / 2;
    this.streamCacheLimit = MAX_HELD_BYTES / 4;
  }

  get total(): number {
    const budgeted = this.deliveries.used + this.converting.used + this.background.used;
    return this.others.reduce((sum, bytes) => sum + bytes(), budgeted);
  }

  /** Adds to `total` a buffer that keeps its own count. */
  include(bytes: () => number): void {
    this.others.push(bytes);
  }

  hasRoomFor(account: string): boolean {
    return this.deliveries.roomFor(account) > 0;
  }

  overloaded(): Problem {
    const { limit, reserveNote } = this.deliveries;
    const detail = `Unsettled messages have reached MAX_HELD_BYTES (${limit}).${reserveNote} Settle some, then try again.`;
    return new Problem('overloaded', detail);
  }
}

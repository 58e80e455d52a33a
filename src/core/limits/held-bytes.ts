import { Injectable } from '@nestjs/common';
import { Settings } from '../config/settings.js';
import { Problem } from '../problem/problem.js';
import { Accounts } from './accounts.js';
import { ALWAYS_SHARED, Budget } from './budget.js';

/** The budgets for messages that this replica has received from the broker. `MAX_HELD_BYTES` sets their sizes. */
@Injectable()
export class HeldBytes {
  /** Unsettled deliveries and unwritten responses, by account. */
  readonly deliveries: Budget;
  /** Large events that are waiting to be converted to JSON, by exchange or stream. */
  readonly converting: Budget;
  /** Messages in the look-aheads of ordered queues, by queue. */
  readonly lookAheads: Budget;
  /** Messages held by webhooks, the delay relay and stream reads. Each of those enforces its own limit. */
  readonly background = new Budget(Infinity, { shared: false });
  /** The limit for events that have been written, but that clients have not read yet. */
  readonly unsentEventsLimit: number;
  /** The limit for the cached recent messages of all streams together. */
  readonly streamCacheLimit: number;
  private readonly externalCounters: (() => number)[] = [];

  constructor({ MAX_HELD_BYTES }: Settings, accounts: Accounts) {
    this.deliveries = new Budget(MAX_HELD_BYTES, accounts);
    this.converting = new Budget(MAX_HELD_BYTES / 2, ALWAYS_SHARED);
    this.lookAheads = new Budget(MAX_HELD_BYTES / 2, ALWAYS_SHARED);
    this.unsentEventsLimit = MAX_HELD_BYTES / 2;
    this.streamCacheLimit = MAX_HELD_BYTES / 4;
  }

  get total(): number {
    const budgeted = this.deliveries.used + this.converting.used + this.lookAheads.used + this.background.used;
    return this.externalCounters.reduce((sum, bytes) => sum + bytes(), budgeted);
  }

  /** Includes in `total` a buffer that counts its own bytes. */
  include(bytes: () => number): void {
    this.externalCounters.push(bytes);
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

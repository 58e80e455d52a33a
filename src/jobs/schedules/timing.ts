import { Cron } from 'croner';
import { LRUCache } from 'lru-cache';
import { messageOf, Problem } from '../../core/problem/problem.js';
import { foreignDialect } from './cron-dialects.js';

// The history lists at most this many of the ticks that were missed in one outage.
const MAX_MISSED = 20;

const timings = new LRUCache<string, Timing>({ max: 1000 });

/** Calculates when a cron expression is due. Times are in ms since the epoch. */
export class Timing {
  /** Caches `after`. Many schedules share an expression, and with a time zone each calculation takes a millisecond. */
  private readonly cache = new LRUCache<number, { tick?: number }>({ max: 2 * MAX_MISSED });

  private constructor(
    readonly key: string,
    private readonly cron: Cron,
  ) {}

  static of({ cron = '', timezone = 'UTC' }: { cron?: string; timezone?: string }): Timing {
    const key = `${cron} ${timezone}`;
    const timing = timings.get(key) ?? new Timing(key, parse(cron, timezone));
    timings.set(key, timing);
    return timing;
  }

  after(time: number): number | undefined {
    // Ticks fall on whole seconds.
    const second = Math.floor(time / 1000) * 1000;
    const cached = this.cache.get(second) ?? { tick: this.cron.nextRun(new Date(second))?.getTime() };
    this.cache.set(second, cached);
    return cached.tick;
  }

  /** Returns the newest tick from `first` up to `now`, and the earliest `MAX_MISSED` of the ticks before it. */
  passed(first: number, now: number): { older: number[]; newest: number; truncated: boolean } {
    const older: number[] = [];
    let tick = first;
    for (let next = this.after(tick); next !== undefined && next <= now; next = this.after(tick)) {
      older.push(tick);
      tick = next;
      if (older.length < MAX_MISSED) continue;
      const newest = this.newest(tick, now);
      return { older, newest, truncated: newest !== tick };
    }
    return { older, newest: tick, truncated: false };
  }

  /** Uses a binary search, because a frequent schedule misses millions of ticks in a month-long outage. */
  private newest(known: number, now: number): number {
    for (let end = now; end - known >= 1000;) {
      const middle = known + Math.floor((end - known) / 2000) * 1000;
      const tick = this.after(middle) ?? Infinity;
      if (tick <= now) known = tick;
      else end = middle;
    }
    return known;
  }
}

function parse(cron: string, timezone: string): Cron {
  try {
    // croner would parse text that contains a colon as a date for a single run.
    if (cron.includes(':')) throw new Error('it contains a colon');
    // `sloppyRanges` makes `5/15` mean "every 15, starting at 5", as in Kubernetes and Quartz.
    const parsed = new Cron(cron, { timezone, sloppyRanges: true });
    parsed.nextRun();
    return parsed;
  } catch (error) {
    throw Problem.invalid(
      'cron',
      foreignDialect(cron) ??
        `must have five fields, or six with seconds first, each in its range (${messageOf(error)})`,
    );
  }
}

/** Returns the first tick of a new expression. Throws a validation error if the expression is never due. */
export function firstTick(timing: Timing): number {
  const tick = timing.after(Date.now());
  if (tick === undefined) throw Problem.invalid('cron', 'never comes due: no date matches it');
  return tick;
}

import { Cron } from 'croner';
import { LRUCache } from 'lru-cache';
import { messageOf, Problem } from '../../core/problem/problem.js';

// Of the ticks that an outage passed over, this many go into the history one by one.
const MAX_MISSED = 20;

const timings = new LRUCache<string, Timing>({ max: 1000 });

/** When a cron expression comes due. Times are in ms since the epoch. */
export class Timing {
  /** Many schedules share an expression and ask the same, and with a time zone each answer takes a millisecond. */
  private readonly answers = new LRUCache<number, { tick?: number }>({ max: 2 * MAX_MISSED });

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
    const answer = this.answers.get(second) ?? { tick: this.cron.nextRun(new Date(second))?.getTime() };
    this.answers.set(second, answer);
    return answer.tick;
  }

  /** The ticks from `first` up to `now`: the newest, and the first few of those before it. */
  passed(first: number, now: number): { older: number[]; newest: number; skipsSome: boolean } {
    const older: number[] = [];
    let tick = first;
    for (let next = this.after(tick); next !== undefined && next <= now; next = this.after(tick)) {
      older.push(tick);
      tick = next;
      if (older.length < MAX_MISSED) continue;
      const newest = this.newest(tick, now);
      return { older, newest, skipsSome: newest !== tick };
    }
    return { older, newest: tick, skipsSome: false };
  }

  /** By halving, since a month away passes over millions of the ticks of a frequent schedule. */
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
    // croner would read text with a colon as a date to run at once.
    if (cron.includes(':')) throw new Error('it has a colon');
    // `5/15` is every 15 from 5 on, as Kubernetes and Quartz read it.
    const parsed = new Cron(cron, { timezone, sloppyRanges: true });
    parsed.nextRun();
    return parsed;
  } catch (error) {
    throw Problem.invalid(
      'cron',
      `must have five fields, or six with seconds first, each in its range (${messageOf(error)})`,
    );
  }
}

/** The first tick of an expression that is new, and so may be wrong. */
export function firstTick(timing: Timing): number {
  const tick = timing.after(Date.now());
  if (tick === undefined) throw Problem.invalid('cron', 'never comes due: no date fits it');
  return tick;
}

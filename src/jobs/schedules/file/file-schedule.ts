import { Notifier } from '../../../core/lifecycle/waiting.js';
import { refuseReserved } from '../../../core/message/names.js';
import { Job } from '../job.js';
import type { ScheduleEntry, ScheduleResult, ScheduleState } from '../schedule.dto.js';
import { firstTick, Timing } from '../timing.js';

/** An entry of the config file that has passed its checks. */
export interface SchedulePlan {
  entry: ScheduleEntry;
  job: Job;
  timing: Timing;
}

/** A time at which a schedule is due. */
export interface Tick {
  at: number;
  /** The key of the timing that gave it. Replicas of the first release do not say. */
  timing?: string;
}

// The replicas' clocks may differ by this much.
const CLOCK_SLACK_MS = 1000;

/** Whether a tick is not due yet on this replica. Only a replica whose clock is ahead offers or fires such a tick. */
export const isInFuture = (tick: number): boolean => tick > Date.now() + CLOCK_SLACK_MS;

const idOf = ({ name }: ScheduleEntry): string => `config:${name}`;

/** @param followed whether there is a database for its runs */
export function planOf(entry: ScheduleEntry, followed = false): SchedulePlan {
  const { message } = entry;
  const source = JSON.stringify({ body: message.body });
  const job = new Job({ ...entry, id: followed ? idOf(entry) : undefined, source });
  const timing = Timing.of(entry);
  const { message: sample } = job.draft(job.runAt(firstTick(timing)));
  for (const used of [sample.exchange || sample.routingKey, message.replyTo ?? '']) refuseReserved(used);
  return { entry, job, timing };
}

/** One schedule of the config file, for as long as the file has its name. */
export class FileSchedule {
  /** What its runs are stored under. */
  readonly id: string;
  lastResult?: ScheduleResult;
  /** Whether it was stopped because the file no longer has it. */
  removed = false;
  readonly retimed = new Notifier();
  /** What it was until its timing last changed. The ticks that were due by then are still owed. */
  private former?: { plan: SchedulePlan; since: number };
  private readonly controller = new AbortController();
  /** Aborts when it is removed, and at shutdown. */
  readonly signal = this.controller.signal;

  /** @param timedSince when it got its present timing, which has no ticks before that; 0 if that was before the start */
  constructor(
    private plan: SchedulePlan,
    public timedSince = 0,
  ) {
    this.id = idOf(plan.entry);
  }

  get entry(): ScheduleEntry {
    return this.plan.entry;
  }

  get job(): Job {
    return this.plan.job;
  }

  get timing(): Timing {
    return this.plan.timing;
  }

  changeTo(plan: SchedulePlan): void {
    const former = { plan: this.plan, since: this.timedSince };
    this.plan = plan;
    if (plan.timing.key === former.plan.timing.key) return;
    this.former = former;
    this.timedSince = Date.now();
    this.retimed.notify();
  }

  stop(): void {
    this.controller.abort();
  }

  remove(): void {
    this.removed = true;
    this.stop();
  }

  tickAfter(time: number): Tick {
    const { former, timing, timedSince } = this;
    const owed = former?.plan.timing.after(Math.max(time, former.since)) ?? Infinity;
    if (owed <= timedSince) return { at: owed, timing: former?.plan.timing.key };
    return { at: timing.after(Math.max(time, timedSince)) ?? Infinity, timing: timing.key };
  }

  /**
   * What to publish for a tick. Gives nothing for the tick of a replica that has another version of the file, as one
   * version's message must not go out at the other's times.
   */
  jobFor({ at, timing = this.timing.key }: Tick): Job | undefined {
    if (timing === this.timing.key) return this.job;
    return timing === this.former?.plan.timing.key && at <= this.timedSince ? this.former.plan.job : undefined;
  }

  get state(): ScheduleState {
    const { name, cron, timezone, exchange, queue, catchUp } = this.entry;
    const next = this.timing.after(Date.now());
    return {
      name,
      source: 'config',
      cron,
      timezone,
      exchange,
      queue,
      catchUp,
      paused: false,
      nextRunAt: next === undefined ? undefined : new Date(next).toISOString(),
      lastResult: this.lastResult,
    };
  }

  /** The last tick that any replica dealt with, or 0. One in the future is ignored, or it would silence the schedule. */
  get lastTick(): number {
    const tick = this.lastResult ? Date.parse(this.lastResult.tick) : 0;
    return isInFuture(tick) ? 0 : tick;
  }

  noteResult(result: ScheduleResult): void {
    if (Date.parse(result.tick) >= this.lastTick) this.lastResult = result;
  }

  /** Whether a replica has fired this tick or a later one. A tick that was only missed can still be caught up. */
  hasFired(tick: number): boolean {
    const { lastTick } = this;
    return tick < lastTick || (tick === lastTick && this.lastResult?.outcome !== 'missed');
  }
}

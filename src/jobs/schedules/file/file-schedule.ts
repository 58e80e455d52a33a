import { Notifier } from '../../../core/lifecycle/waiting.js';
import { refuseReserved } from '../../../core/message/names.js';
import { describeCron } from '../describe-cron.js';
import { Job } from '../job.js';
import type { ScheduleEntry, ScheduleResult, ScheduleState } from '../schedule.dto.js';
import { firstTick, Timing } from '../timing.js';

/** A validated schedule entry from the config file. */
export interface SchedulePlan {
  entry: ScheduleEntry;
  job: Job;
  timing: Timing;
}

/** A time at which a schedule is due. */
export interface Tick {
  at: number;
  /** The key of the timing that produced this tick. Hopgate 0.1 (commit 9899675) does not send it. */
  timing?: string;
}

// A difference of this size between the replicas' clocks is tolerated.
const MAX_CLOCK_SKEW_MS = 60_000;

/** Whether a time is so far ahead that it can only come from a clock that is wrong. */
export const isFarAhead = (time: number): boolean => time > Date.now() + MAX_CLOCK_SKEW_MS;

const idOf = ({ name }: ScheduleEntry): string => `config:${name}`;

/** @param recordsRuns whether there is a database in which to record the schedule's runs */
export function planOf(entry: ScheduleEntry, recordsRuns = false): SchedulePlan {
  const { message } = entry;
  const source = JSON.stringify({ body: message.body });
  const job = new Job({ ...entry, id: recordsRuns ? idOf(entry) : undefined, source });
  const timing = Timing.of(entry);
  const { message: sample } = job.draft(job.runAt(firstTick(timing)));
  for (const used of [sample.exchange || sample.routingKey, message.replyTo ?? '']) refuseReserved(used);
  return { entry, job, timing };
}

/** A schedule from the config file. The same instance survives reloads for as long as the file contains its name. */
export class FileSchedule {
  /** The id under which the schedule's runs are stored. */
  readonly id: string;
  lastResult?: ScheduleResult;
  /** Whether the schedule was stopped because it was removed from the file. */
  removed = false;
  readonly retimed = new Notifier();
  /** The plan before the last change of timing. Its ticks that were due before the change must still be fired. */
  private previous?: { plan: SchedulePlan; since: number };
  private readonly controller = new AbortController();
  /** Aborts when the schedule is removed, and at shutdown. */
  readonly signal = this.controller.signal;

  /**
   * @param timedSince when the current timing took effect, or 0 if that was before startup. The timing has no ticks
   * before this time.
   */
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
    const previous = { plan: this.plan, since: this.timedSince };
    this.plan = plan;
    if (plan.timing.key === previous.plan.timing.key) return;
    this.previous = previous;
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
    const { previous, timing, timedSince } = this;
    const outstanding = previous?.plan.timing.after(Math.max(time, previous.since)) ?? Infinity;
    if (outstanding <= timedSince) return { at: outstanding, timing: previous?.plan.timing.key };
    return { at: timing.after(Math.max(time, timedSince)) ?? Infinity, timing: timing.key };
  }

  /**
   * Returns the job to publish for a tick. Returns undefined if the tick came from a replica whose version of the file
   * has a different timing, because one version's message must not be published at the other version's times.
   */
  jobFor({ at, timing = this.timing.key }: Tick): Job | undefined {
    if (timing === this.timing.key) return this.job;
    return timing === this.previous?.plan.timing.key && at <= this.timedSince ? this.previous.plan.job : undefined;
  }

  get state(): ScheduleState {
    const { name, cron, timezone, exchange, queue, catchUp } = this.entry;
    const next = this.timing.after(Date.now());
    return {
      name,
      source: 'config',
      cron,
      timezone,
      ...describeCron(cron),
      exchange,
      queue,
      catchUp,
      paused: false,
      nextRunAt: next === undefined ? undefined : new Date(next).toISOString(),
      lastResult: this.lastResult,
    };
  }

  /**
   * The last tick that any replica handled, or 0. A tick that is far ahead is ignored, because it would suppress every
   * tick until then.
   */
  get lastTick(): number {
    const tick = this.lastResult ? Date.parse(this.lastResult.tick) : 0;
    return isFarAhead(tick) ? 0 : tick;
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

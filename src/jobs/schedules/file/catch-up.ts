import { Injectable } from '@nestjs/common';
import { Broker } from '../../../broker/broker.js';
import { Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { Database } from '../../../stores/database/database.js';
import { sql, time } from '../../../stores/database/sql.js';
import { missedEvents } from '../job.js';
import { RunLog } from '../runs/run-log.js';
import type { FileSchedule, Tick } from './file-schedule.js';

/** A tick counts as missed if it cannot be fired within this time. */
export const MAX_LATENESS_MS = 60_000;
const POLL_INTERVAL_MS = 1000;
const FIRST_CHECK_WAIT_MS = 5000;

/** Publishes a tick to the schedule's tick queue, and returns whether that succeeded. */
type Offer = (tick: Tick) => Promise<boolean>;

/**
 * Finds the ticks of config-file schedules that were missed during an outage. It needs a database, where it keeps a
 * watermark for each schedule: the time up to which all ticks have been handled.
 */
@Injectable()
export class CatchUp {
  constructor(
    private readonly database: Database,
    private readonly runs: RunLog,
    private readonly broker: Broker,
    private readonly log: Log,
  ) {}

  /**
   * Starts watching a schedule. Waits a few seconds at most for the first check, so that a tick that is caught up is
   * published before later ticks.
   */
  async start(schedule: FileSchedule, startedAt: number, offer: Offer): Promise<void> {
    if (!this.database.configured) return;
    await this.broker.whenReady(schedule.signal);
    const checked = new Notifier();
    void this.watch(schedule, startedAt, offer, checked);
    await checked.wait(FIRST_CHECK_WAIT_MS, schedule.signal);
  }

  /**
   * Checks the run history for a tick, if this replica does not know of any fired tick yet. Every replica offers each
   * tick, so a duplicate offer can still be queued after all replicas that saw it fire have stopped. If the database is
   * unavailable, the tick may be published again.
   */
  async firedBeforeStart(schedule: FileSchedule, tick: number): Promise<boolean> {
    if (schedule.lastResult || !this.database.configured || this.database.failing) return false;
    return (await this.hasRun(schedule, tick).catch(this.onFailure(schedule))) ?? false;
  }

  private async watch(schedule: FileSchedule, startedAt: number, offer: Offer, checked: Notifier): Promise<void> {
    const { signal } = schedule;
    let { timedSince } = schedule;
    for (let covered: number | undefined; !signal.aborted; await pause(POLL_INTERVAL_MS, signal)) {
      // A watermark is valid for only one timing, so write a new one as soon as the timing changes.
      if (timedSince !== schedule.timedSince) [timedSince, covered] = [schedule.timedSince, undefined];
      // `FileScheduler` is still responsible for ticks after this time.
      const horizon = Math.max(startedAt, Date.now() - MAX_LATENESS_MS - 2 * POLL_INTERVAL_MS);
      // The watermark must not advance until the period before startup has been checked.
      const fired = covered === undefined ? 0 : firedUpTo(schedule);
      if (covered !== undefined && fired <= covered && (schedule.timing.after(covered) ?? Infinity) > horizon) continue;
      const newFrom = covered === undefined ? Math.max(startedAt, timedSince) : Date.now();
      const advancing = this.advanceWatermark(schedule, Math.max(fired, timedSince), newFrom);
      const checking = advancing.then((watermark) => this.check(schedule, watermark, horizon, offer));
      covered = (await checking.catch(this.onFailure(schedule))) ?? covered;
      checked.notify();
    }
    if (schedule.removed) await this.deleteWatermark(schedule).catch(this.onFailure(schedule));
  }

  private onFailure({ entry }: FileSchedule): (error: unknown) => undefined {
    return this.log.onFailure('A schedule could not be checked for missed ticks', { schedule: entry.name });
  }

  /** Returns the time up to which all ticks have been handled, or undefined if the check must be retried. */
  private async check(
    schedule: FileSchedule,
    watermark: number,
    horizon: number,
    offer: Offer,
  ): Promise<number | undefined> {
    const { job, timing, entry } = schedule;
    const covered = Math.max(watermark, schedule.timedSince);
    const oldest = timing.after(covered);
    if (oldest === undefined || oldest > horizon) return covered;
    const { older, newest, truncated } = timing.passed(oldest, horizon);
    const catchesUp =
      entry.catchUp === 'latest' && !schedule.hasFired(newest) && !(await this.hasRun(schedule, newest));
    if (catchesUp && !(await offer({ at: newest, timing: timing.key }))) return undefined;
    // Another replica may have fired some of these ticks. That is safe, because `missed` never overwrites its record.
    const missed = [...missedEvents(job, older, truncated), ...missedEvents(job, catchesUp ? [] : [newest], false)];
    await this.runs.save(missed);
    return this.advanceWatermark(schedule, newest);
  }

  /** The watermark lags by a second, so it may not include the last tick before a restart. The history does. */
  private async hasRun({ id }: FileSchedule, tick: number): Promise<boolean> {
    const found = await this.database.rows(sql`
      select 1 from hopgate_runs
      where vhost = ${this.database.vhost} and schedule_id = ${id} and due_at = ${time(tick)} and status <> 'missed'`);
    return found.length > 0;
  }

  /** Returns the updated watermark. It starts at `newFrom` if the schedule is new or its timing has changed. */
  private async advanceWatermark(
    { entry, timing }: FileSchedule,
    until: number,
    newFrom = Date.now(),
  ): Promise<number> {
    const [row] = await this.database.rows(sql<{ covered_until: Date }>`
      insert into hopgate_file_schedules as old (vhost, name, timing, covered_until)
      values (${this.database.vhost}, ${entry.name}, ${timing.key}, ${time(newFrom)})
      on conflict (vhost, name) do update set timing = excluded.timing, covered_until = case
        when old.timing = excluded.timing then greatest(old.covered_until, ${time(until)}) else excluded.covered_until end
      returning covered_until`);
    return row?.covered_until.getTime() ?? until;
  }

  /** If a removed schedule is added again, the time in between must not count as an outage. */
  private async deleteWatermark({ entry }: FileSchedule): Promise<void> {
    await this.database.rows(sql`
      delete from hopgate_file_schedules where vhost = ${this.database.vhost} and name = ${entry.name}`);
  }
}

function firedUpTo({ lastResult, lastTick }: FileSchedule): number {
  return lastResult?.outcome === 'missed' ? 0 : lastTick;
}

import { Injectable } from '@nestjs/common';
import { Broker } from '../../../broker/broker.js';
import { Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { Database } from '../../../stores/database/database.js';
import { sql, time } from '../../../stores/database/sql.js';
import { missedEvents } from '../job.js';
import { RunLog } from '../runs/run-log.js';
import type { FileSchedule, Tick } from './file-schedule.js';

/** A tick that cannot be fired within this long is missed. */
export const LATEST_MS = 60_000;
const LOOK_EVERY_MS = 1000;
const WAIT_FOR_FIRST_LOOK_MS = 5000;

/** Hands a tick to the broker, and returns whether that worked. */
type Offer = (tick: Tick) => Promise<boolean>;

/** With a database, finds the ticks of the config file's schedules that an outage passed over. */
@Injectable()
export class CatchUp {
  constructor(
    private readonly database: Database,
    private readonly runs: RunLog,
    private readonly broker: Broker,
    private readonly log: Log,
  ) {}

  /** Returns after its first look, or a few seconds, so that a tick that is caught up comes before later ones. */
  async start(schedule: FileSchedule, startedAt: number, offer: Offer): Promise<void> {
    if (!this.database.configured) return;
    await this.broker.whenReady(schedule.signal);
    const looked = new Notifier();
    void this.watch(schedule, startedAt, offer, looked);
    await looked.wait(WAIT_FOR_FIRST_LOOK_MS, schedule.signal);
  }

  /**
   * Every replica offers each tick, so an offer can still be waiting when the replicas that know it was fired have
   * stopped. A replica that has heard of no tick yet asks the history. If the database is away, the tick may repeat.
   */
  async firedBeforeStart(schedule: FileSchedule, tick: number): Promise<boolean> {
    if (schedule.lastResult || !this.database.configured || this.database.failing) return false;
    return (await this.hasRun(schedule, tick).catch(this.onFailure(schedule))) ?? false;
  }

  private async watch(schedule: FileSchedule, startedAt: number, offer: Offer, looked: Notifier): Promise<void> {
    const { signal } = schedule;
    let { timedSince } = schedule;
    for (let covered: number | undefined; !signal.aborted; await pause(LOOK_EVERY_MS, signal)) {
      // The mark is for one timing, so a new one is written at once.
      if (timedSince !== schedule.timedSince) [timedSince, covered] = [schedule.timedSince, undefined];
      // Later ticks are still in the hands of the scheduler itself.
      const horizon = Math.max(startedAt, Date.now() - LATEST_MS - 2 * LOOK_EVERY_MS);
      // Until the time before the start has been looked at, the mark must not move past it.
      const fired = covered === undefined ? 0 : firedUpTo(schedule);
      if (covered !== undefined && fired <= covered && (schedule.timing.after(covered) ?? Infinity) > horizon) continue;
      const newFrom = covered === undefined ? Math.max(startedAt, timedSince) : Date.now();
      const marking = this.cover(schedule, Math.max(fired, timedSince), newFrom);
      const checking = marking.then((mark) => this.check(schedule, mark, horizon, offer));
      covered = (await checking.catch(this.onFailure(schedule))) ?? covered;
      looked.notify();
    }
    if (schedule.removed) await this.forget(schedule).catch(this.onFailure(schedule));
  }

  private onFailure({ entry }: FileSchedule): (error: unknown) => undefined {
    return this.log.onFailure('A schedule could not be checked for missed ticks', { schedule: entry.name });
  }

  /** Returns the time up to which all ticks are dealt with, or nothing if it must be tried again. */
  private async check(
    schedule: FileSchedule,
    mark: number,
    horizon: number,
    offer: Offer,
  ): Promise<number | undefined> {
    const { job, timing, entry } = schedule;
    const covered = Math.max(mark, schedule.timedSince);
    const oldest = timing.after(covered);
    if (oldest === undefined || oldest > horizon) return covered;
    const { older, newest, skipsSome } = timing.passed(oldest, horizon);
    const catchesUp =
      entry.catchUp === 'latest' && !schedule.hasFired(newest) && !(await this.hasRun(schedule, newest));
    if (catchesUp && !(await offer({ at: newest, timing: timing.key }))) return undefined;
    // Another replica may have fired some of them, and `missed` never replaces what that one recorded.
    const missed = [...missedEvents(job, older, skipsSome), ...missedEvents(job, catchesUp ? [] : [newest], false)];
    await this.runs.save(missed);
    return this.cover(schedule, newest);
  }

  /** The mark lags by a second, so it can lack the last tick before a restart. */
  private async hasRun({ id }: FileSchedule, tick: number): Promise<boolean> {
    const found = await this.database.rows(sql`
      select 1 from hopgate_runs
      where vhost = ${this.database.vhost} and schedule_id = ${id} and due_at = ${time(tick)} and status <> 'missed'`);
    return found.length > 0;
  }

  /** Moves the mark forward, and returns it. A schedule that is new, or has a new timing, is marked at `newFrom`. */
  private async cover({ entry, timing }: FileSchedule, until: number, newFrom = Date.now()): Promise<number> {
    const [row] = await this.database.rows(sql<{ covered_until: Date }>`
      insert into hopgate_file_schedules as old (vhost, name, timing, covered_until)
      values (${this.database.vhost}, ${entry.name}, ${timing.key}, ${time(newFrom)})
      on conflict (vhost, name) do update set timing = excluded.timing, covered_until = case
        when old.timing = excluded.timing then greatest(old.covered_until, ${time(until)}) else excluded.covered_until end
      returning covered_until`);
    return row?.covered_until.getTime() ?? until;
  }

  /** If it is put back, the time between was no outage. */
  private async forget({ entry }: FileSchedule): Promise<void> {
    await this.database.rows(sql`
      delete from hopgate_file_schedules where vhost = ${this.database.vhost} and name = ${entry.name}`);
  }
}

function firedUpTo({ lastResult, lastTick }: FileSchedule): number {
  return lastResult?.outcome === 'missed' ? 0 : lastTick;
}

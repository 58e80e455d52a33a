import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import type { RawBuilder } from 'kysely';
import { Settings } from '../../../core/config/settings.js';
import { Background } from '../../../core/lifecycle/background.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { Database } from '../../../stores/database/database.js';
import { fromNow, json, sql } from '../../../stores/database/sql.js';
import type { RunEvent } from './run-event.js';

const PRUNE_INTERVAL_MS = 5000;
const BATCH_SIZE = 2000;
const MAX_TRACKED_SCHEDULES = 100_000;

/** Enforces the limits on the run history and on finished one-off schedules. Every replica prunes, in small batches. */
@Injectable()
export class HistoryPruner implements OnApplicationBootstrap {
  /** The ids of the schedules to which this replica has added runs since it last pruned. */
  private readonly grown = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly settings: Settings,
    private readonly drain: Drain,
    private readonly background: Background,
  ) {}

  onApplicationBootstrap(): void {
    const { database, background, drain } = this;
    if (database.configured)
      background.every(PRUNE_INTERVAL_MS, 'prune the run history', () => database.inUse && this.prune(), drain.signal);
  }

  noteGrowth(events: RunEvent[]): void {
    for (const { scheduleId } of events) if (this.grown.size < MAX_TRACKED_SCHEDULES) this.grown.add(scheduleId);
  }

  private async prune(): Promise<void> {
    const { vhost } = this.database;
    const { SCHEDULE_HISTORY_MS, MAX_FINISHED_SCHEDULES } = this.settings;
    const oldest = fromNow(-SCHEDULE_HISTORY_MS);
    await this.deleteInBatches(sql`
      delete from hopgate_runs where ctid = any (array(
        select ctid from hopgate_runs where vhost = ${vhost} and changed_at < ${oldest}
        limit ${BATCH_SIZE} for update skip locked))
      returning 1`);
    await this.deleteInBatches(this.dropSchedules(sql`finished_at < ${oldest}`, 0));
    // Enforcing a count limit reads all the rows, so skip it until new runs have been added.
    if (this.grown.size === 0) return;
    await this.deleteInBatches(this.dropSchedules(sql`finished_at is not null`, MAX_FINISHED_SCHEDULES));
    const grown = [...this.grown];
    this.grown.clear();
    while (grown.length > 0) await this.deleteInBatches(this.dropSurplusRuns(grown.splice(0, BATCH_SIZE)));
  }

  private dropSchedules(condition: RawBuilder<unknown>, keep: number): RawBuilder<unknown> {
    const { vhost } = this.database;
    return sql`
      with gone as (
        delete from hopgate_schedules where finished_at is not null and id = any (array(
          select id from hopgate_schedules where vhost = ${vhost} and ${condition}
          order by finished_at desc offset ${keep} limit ${BATCH_SIZE}))
        returning id),
      history as (delete from hopgate_runs where vhost = ${vhost} and schedule_id = any (array(select id from gone)))
      select 1 from gone`;
  }

  private dropSurplusRuns(scheduleIds: string[]): RawBuilder<unknown> {
    return sql`
      delete from hopgate_runs where ctid = any (array(
        select surplus.ctid from jsonb_array_elements_text(${json(scheduleIds)}) as grown (id), lateral (
          select ctid from hopgate_runs where vhost = ${this.database.vhost} and schedule_id = grown.id
          order by due_at desc, message_id desc offset ${this.settings.MAX_RUNS_PER_SCHEDULE}) as surplus
        limit ${BATCH_SIZE}))
      returning 1`;
  }

  private async deleteInBatches(statement: RawBuilder<unknown>): Promise<void> {
    while (!this.drain.started && (await this.database.rows(statement)).length === BATCH_SIZE);
  }
}

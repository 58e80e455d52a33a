import { randomUUID } from 'node:crypto';
import { Injectable } from '@nestjs/common';
import type { RawBuilder } from 'kysely';
import type { StoredCaller } from '../../../auth/callers.js';
import { Database } from '../../../stores/database/database.js';
import { asciiJson, sql, time } from '../../../stores/database/sql.js';
import type { ScheduleRow } from '../../../stores/database/tables.js';
import type { Definition } from '../schedule.dto.js';
import type { ListedRow } from './stored-schedule.js';

export interface NewSchedule {
  name: string;
  definition: Definition;
  message: string;
  savedBy: StoredCaller;
  paused: boolean;
  timing: string;
  firstTick: number;
}

/**
 * Whether a new version of a schedule continues from the stored position, so that saving it again neither repeats nor
 * skips a run. A one-off schedule that finished without publishing starts again, and so does a paused cron schedule.
 */
const keepsPosition = (timing: string): RawBuilder<boolean> => sql`(old.timing = ${timing} and
  case when old.once then old.due_at is not null or old.sent > 0 else not old.paused end)`;

const restartAt = (due: RawBuilder<unknown>): RawBuilder<unknown> => sql`due_at = ${due}, try_at = ${due},
  claim = null, unsure = false, sent = old.unsure::int, failures = 0, trouble = null, finished_at = null`;

const mayChange = (evenIfFiring: boolean): RawBuilder<boolean> =>
  sql`(${evenIfFiring} or old.claim is null or old.try_at <= now())`;

const asText = (value: object): string => asciiJson(JSON.stringify(value));

const listedColumns = (): RawBuilder<unknown> => sql`id, name, definition, paused, due_at, trouble`;

/**
 * Stores the schedules that callers save. Each change is one statement, so a lost connection cannot leave it partial.
 */
@Injectable()
export class ScheduleStore {
  constructor(private readonly database: Database) {}

  /** Returns undefined if the name is taken. */
  async create(schedule: NewSchedule): Promise<ListedRow | undefined> {
    return (
      await this.database.rows(sql<ListedRow>`${this.insert(schedule)} do nothing returning ${listedColumns()}`)
    )[0];
  }

  /** @param evenIfFiring if false, returns undefined instead of rescheduling a schedule that a replica is publishing */
  async save(schedule: NewSchedule, evenIfFiring: boolean): Promise<ListedRow | undefined> {
    const { name, definition, message, savedBy, paused, timing } = schedule;
    const insertOrRestart = sql<ListedRow>`
      ${this.insert(schedule)} do update
      set timing = excluded.timing, definition = excluded.definition, message = excluded.message, once = excluded.once,
        saved_by = excluded.saved_by, paused = excluded.paused, ${restartAt(sql`excluded.due_at`)}
      where not ${keepsPosition(timing)} and ${mayChange(evenIfFiring)}
      returning ${listedColumns()}`;
    const updateInPlace = sql<ListedRow>`
      update hopgate_schedules as old
      set definition = ${asText(definition)}, message = ${message}, saved_by = ${asText(savedBy)}, paused = ${paused},
        try_at = case when claim is null then due_at else try_at end
      where ${this.byName(name)} and ${keepsPosition(timing)}
      returning ${listedColumns()}`;
    return (await this.database.rows(insertOrRestart))[0] ?? (await this.database.rows(updateInPlace))[0];
  }

  /**
   * Changes only `paused`. Returns false if the row has been changed since it was read.
   * @param evenIfFiring if false, also returns false for a schedule that a replica is publishing
   * @param nextTick makes the schedule continue with this tick, and not from its stored position
   */
  async setPaused(row: ScheduleRow, paused: boolean, evenIfFiring: boolean, nextTick?: number): Promise<boolean> {
    const restart = nextTick === undefined ? sql`` : sql`, ${restartAt(time(nextTick))}`;
    const changed = await this.database.rows(sql`
      update hopgate_schedules as old set paused = ${paused} ${restart}
      where id = ${row.id} and not deleted and timing = ${row.timing} and paused = ${row.paused}
        and ${mayChange(evenIfFiring)}
      returning 1`);
    return changed.length > 0;
  }

  async find(name: string): Promise<ScheduleRow | undefined> {
    if (!this.database.inUse) return undefined;
    return this.database.run((db) =>
      db.selectFrom('hopgate_schedules').selectAll().where(this.byName(name)).executeTakeFirst(),
    );
  }

  /** Returns a page of schedules, sorted by the bytes of their names. */
  async page(prefix: string, after: string, limit: number): Promise<ListedRow[]> {
    if (!this.database.inUse) return [];
    return this.database.run((db) =>
      db
        .selectFrom('hopgate_schedules')
        .select(['id', 'name', 'definition', 'paused', 'due_at', 'trouble'])
        .where(sql<boolean>`vhost = ${this.database.vhost} and not deleted`)
        .where('name', '>', after)
        .where('name', 'like', `${prefix.replace(/[\\%_]/g, '\\$&')}%`)
        .orderBy('name')
        .limit(limit)
        .execute(),
    );
  }

  /**
   * Removes a schedule and its history, and returns whether any of its runs may have published a message.
   * @param evenIfFiring if false, returns undefined instead of removing a schedule that a replica is publishing
   */
  async remove(name: string, evenIfFiring: boolean): Promise<{ once: boolean; sent: boolean } | undefined> {
    if (!this.database.inUse) return undefined;
    // A one-off schedule whose publish was interrupted stays until that publish completes, because the response reports
    // that it was not cancelled.
    const [removed] = await this.database.rows(sql<{ once: boolean; sent: boolean }>`
      with found as (
        select id, once, unsure or sent > 0 as sent,
          once and unsure and coalesce(trouble, '') not like 'broker-rejected %' as stays
        from hopgate_schedules as old
        where ${this.byName(name)} and ${mayChange(evenIfFiring)} for update),
      hidden as (update hopgate_schedules set deleted = true, paused = false where id = (select id from found where stays)),
      gone as (delete from hopgate_schedules where id = (select id from found where not stays)),
      history as (delete from hopgate_runs where vhost = ${this.database.vhost} and schedule_id = (select id from found))
      select once, sent from found`);
    return removed;
  }

  /** Counts a manual run before it is published, or undoes that count. Returns false if the schedule was deleted. */
  async countSent(id: string, change: 1 | -1): Promise<boolean> {
    const changed = await this.database.rows(sql`
      update hopgate_schedules set sent = greatest(0, sent + ${change}) where id = ${id} and not deleted returning 1`);
    return changed.length > 0;
  }

  /** The start of an upsert. The caller adds what to do if the name is taken. */
  private insert({ name, definition, message, savedBy, paused, timing, firstTick }: NewSchedule): RawBuilder<unknown> {
    const [once, due] = [definition.at !== undefined, time(firstTick)];
    return sql`
      insert into hopgate_schedules as old
        (id, vhost, name, timing, definition, message, saved_by, once, paused, due_at, try_at)
      values (${randomUUID()}, ${this.database.vhost}, ${name}, ${timing}, ${asText(definition)}, ${message},
        ${asText(savedBy)}, ${once}, ${paused}, ${due}, ${due})
      on conflict (vhost, name) where not deleted`;
  }

  private byName(name: string): RawBuilder<boolean> {
    return sql`vhost = ${this.database.vhost} and name = ${name} and not deleted`;
  }
}

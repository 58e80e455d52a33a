import { Injectable } from '@nestjs/common';
import { Database } from '../../../stores/database/database.js';
import { fromNow, json, sql } from '../../../stores/database/sql.js';
import type { ScheduleRow } from '../../../stores/database/tables.js';

/** How long a claim lasts unless it is renewed. If a replica dies, its claimed schedules are delayed by this long. */
export const CLAIM_MS = 3000;
const MAX_BYTES_CLAIMED = 4 * 1024 * 1024;
const OVERDUE_AFTER_MS = 10_000;
const MAX_COUNTED = 100_000;

export interface Claimed extends Pick<
  ScheduleRow,
  'id' | 'name' | 'definition' | 'message' | 'saved_by' | 'deleted' | 'failures'
> {
  claim: string;
  due_at: Date;
  /** Whether an earlier attempt may have published this tick. */
  repeat: boolean;
  now: Date;
}

/** The state of a schedule after an attempt. `release` passes these fields to SQL as JSON, by name. */
export type Release = Pick<Claimed, 'id' | 'claim'> &
  (
    | { nextTick: number | undefined; sent: boolean; unsure?: boolean }
    | { retryInMs: number; unsure: boolean; failures: number; trouble: string }
  );

/**
 * Distributes due schedules among the replicas. A claim is stored before the publish, and marks the tick as possibly
 * published. A row lock would leave no trace if the replica died while publishing, and a cancel could then wrongly
 * report that the message was never published.
 */
@Injectable()
export class DueStore {
  constructor(private readonly database: Database) {}

  /**
   * @param held this replica's current claims, which it must not claim again if they expired during a database outage
   */
  claim(claim: string, limit: number, held: string[]): Promise<Claimed[]> {
    return this.database.rows(sql<Claimed>`
      with due as (
        select id, unsure, try_at, octet_length(message) as bytes from hopgate_schedules
        where vhost = ${this.database.vhost} and try_at <= now() and not paused
          and (claim is null or not ${json(held)} ? claim)
        order by try_at limit ${limit} for update skip locked),
      taken as (select id, unsure, sum(bytes) over (order by try_at, id) - bytes as before from due)
      update hopgate_schedules as s set claim = ${claim}, unsure = true, try_at = ${fromNow(CLAIM_MS)}
      from taken where s.id = any (array(select id from taken)) and s.id = taken.id and before < ${MAX_BYTES_CLAIMED}
      returning s.id, name, definition, message, saved_by, deleted, failures, claim, due_at,
        taken.unsure as repeat, now()`);
  }

  async renew(claimed: Claimed[]): Promise<void> {
    const [ids, claims] = [claimed.map(({ id }) => id), [...new Set(claimed.map(({ claim }) => claim))]];
    await this.database.rows(sql`
      update hopgate_schedules set try_at = ${fromNow(CLAIM_MS)} where id = any (array(
        select id from hopgate_schedules
        where id = any (array(select jsonb_array_elements_text(${json(ids)}))) and ${json(claims)} ? claim
        for update skip locked))`);
  }

  /** Applies each release only if its claim is still current. The schedule may have been replaced or claimed again. */
  async release(releases: Release[]): Promise<void> {
    const rows = releases.map((release) =>
      'retryInMs' in release
        ? { ...release, again: release.retryInMs, trouble: this.database.description(release.trouble) }
        : { ...release, next: release.nextTick === undefined ? null : new Date(release.nextTick).toISOString() },
    );
    await this.database.rows(sql`
      with done as (
        select * from jsonb_to_recordset(${json(rows)}) as done (
          id text, claim text, next timestamptz, sent boolean, again float8, unsure boolean, failures int, trouble text))
      update hopgate_schedules as s
      set claim = null, unsure = coalesce(done.unsure, false), failures = coalesce(done.failures, 0),
        trouble = done.trouble, sent = s.sent + coalesce(done.sent::int, 0),
        due_at = case when again is null then next else due_at end,
        try_at = coalesce(now() + again * interval '1 millisecond', next),
        finished_at = case when again is null and next is null then now() end
      from done where s.id = any (array(select id from done)) and s.id = done.id and s.claim = done.claim`);
  }

  /** Returns the time until the next attempt is due, and the database's current time. */
  async next(): Promise<{ inMs: number; now: number }> {
    const [row] = await this.database.rows(sql<{ first: Date | null; now: Date }>`
      select min(try_at) as first, now() from hopgate_schedules
      where vhost = ${this.database.vhost} and try_at is not null and not paused`);
    const now = row?.now.getTime() ?? Date.now();
    return { inMs: (row?.first?.getTime() ?? Infinity) - now, now };
  }

  async countOverdue(): Promise<number> {
    const { vhost } = this.database;
    const late = fromNow(-OVERDUE_AFTER_MS);
    const [row] = await this.database.rows(sql<{ count: number }>`
      select count(*)::int from (
        select from hopgate_schedules where vhost = ${vhost} and not paused
          and (try_at < ${late} or (failures > 0 and due_at < ${late})) limit ${MAX_COUNTED}) as overdue`);
    return row?.count ?? 0;
  }
}

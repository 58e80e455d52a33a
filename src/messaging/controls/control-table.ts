import { Injectable } from '@nestjs/common';
import type { RawBuilder } from 'kysely';
import { Problem } from '../../core/problem/problem.js';
import { Database } from '../../stores/database/database.js';
import { asciiJson, fromNow, sql } from '../../stores/database/sql.js';
import type { Tables } from '../../stores/database/tables.js';
import type { Controls, ControlsRequest } from './controls.dto.js';

// Every replica keeps all rows in memory, and reports each as a metric.
const MAX_QUEUES = 5000;

/** The stored controls of a vhost at one moment. */
export interface Snapshot {
  /** In ms since the epoch, on the database's clock. */
  readAt: number;
  /** Differs between two snapshots if a row has changed. */
  version: string;
  queues: [queue: string, controls: Controls][];
}

type Row = Pick<Tables['hopgate_queue_controls'], 'queue' | 'paused' | 'rate_per_second' | 'order_by'>;

const encode = (text: string): string => asciiJson(JSON.stringify(text));
const decode = (json: string): string => JSON.parse(json) as string;

function entryOf({ queue, paused, rate_per_second: rate, order_by: orderBy }: Row): [string, Controls] {
  return [decode(queue), { paused, ratePerSecond: rate ?? undefined, orderBy: orderBy ? decode(orderBy) : undefined }];
}

/** Reads and writes the controls that were set through the API. */
@Injectable()
export class ControlTable {
  constructor(private readonly database: Database) {}

  /** Fetches the rows only if they differ from `known`. */
  async read(known?: Snapshot): Promise<Snapshot> {
    const rows = await this.database.rows<{ readAt: number; version: string; rows: Row[] | null }>(sql`
      with ours as (select * from hopgate_queue_controls where vhost = ${this.database.vhost}),
      state as (select count(*) || ' ' || coalesce(sum(extract(epoch from changed_at)::numeric), 0) as version from ours)
      select (extract(epoch from now()) * 1000)::float8 as "readAt", version,
        case when version <> ${known?.version ?? ''} then (select coalesce(json_agg(ours), '[]') from ours) end as rows
      from state`);
    const [{ readAt, version, rows: changed }] = rows as [(typeof rows)[number]];
    return { readAt, version, queues: changed?.map(entryOf) ?? known?.queues ?? [] };
  }

  /** Changes only the fields that the request has, so concurrent changes to different fields all apply. */
  async change(queue: string, { paused, ratePerSecond, orderBy }: ControlsRequest): Promise<void> {
    const { vhost } = this.database;
    const row = this.rowOf(queue);
    const changed = await this.database.rows(sql`
      insert into hopgate_queue_controls as old (vhost, queue, paused, rate_per_second, order_by, changed_at)
      select ${vhost}::text, ${encode(queue)}::text, ${paused ?? false}::boolean, ${ratePerSecond ?? null}::float8,
        ${orderBy ? encode(orderBy) : null}::text, clock_timestamp()
      where (select count(*) from hopgate_queue_controls where vhost = ${vhost}) < ${MAX_QUEUES}
        or exists (select from hopgate_queue_controls where ${row})
      on conflict (vhost, queue) do update set
        paused = ${paused === undefined ? sql`old.paused` : sql`excluded.paused`},
        rate_per_second = ${ratePerSecond === undefined ? sql`old.rate_per_second` : sql`excluded.rate_per_second`},
        order_by = ${orderBy === undefined ? sql`old.order_by` : sql`excluded.order_by`},
        changed_at = excluded.changed_at
      returning 1`);
    if (changed.length === 0)
      throw new Problem('overloaded', `${MAX_QUEUES} queues have stored controls, which is the limit. Clear some.`);
    await this.database.rows(sql`
      delete from hopgate_queue_controls where ${row} and not paused and rate_per_second is null and order_by is null`);
  }

  /** Removes a queue's controls, unless they were changed in the last `ageMs`. */
  async remove(queue: string, ageMs: number): Promise<void> {
    await this.database.rows(
      sql`delete from hopgate_queue_controls where ${this.rowOf(queue)} and changed_at <= ${fromNow(-ageMs)}`,
    );
  }

  private rowOf(queue: string): RawBuilder<unknown> {
    return sql`vhost = ${this.database.vhost} and queue = ${encode(queue)}`;
  }
}

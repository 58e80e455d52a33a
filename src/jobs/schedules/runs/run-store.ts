import { Injectable } from '@nestjs/common';
import { hasCode } from '../../../broker/dialect/broker-errors.js';
import { Log } from '../../../core/logging/log.js';
import { Database } from '../../../stores/database/database.js';
import { commaSeparated, identifier, json, sql, storable, time } from '../../../stores/database/sql.js';
import type { RunRow } from '../../../stores/database/tables.js';
import type { Run } from '../schedule.dto.js';
import { FINAL_STATUSES, type RunEvent, type RunKey, type RunStatus } from './run-event.js';

/**
 * The SQL condition under which an event's status replaces the stored status:
 * - A worker's status overrides the publisher's, because the publisher's event can arrive later.
 * - A final status overrides an in-progress status, regardless of their timestamps.
 * - An event from one queue does not undo a failure in another queue.
 */
const replacesStatus = (): unknown => sql`case
  when old.queue is null then excluded.queue is not null or (old.status <> 'published' and excluded.status <> 'missed')
  when excluded.queue is null then false
  when old.status = 'completed' then excluded.status = 'failed' and excluded.queue <> old.queue
  when old.status = 'failed' then excluded.queue = old.queue
    and (excluded.status = 'completed' or excluded.changed_at >= old.changed_at)
  else excluded.status in ('completed', 'failed') or excluded.changed_at >= old.changed_at end`;

const setIfReplacing = (column: keyof RunRow): unknown =>
  sql`${identifier(column)} = case when ${replacesStatus()} then excluded.${identifier(column)} else old.${identifier(column)} end`;

const iso = (ms: number): string => new Date(ms).toISOString();

function rowOf({ scheduleId, dueAt, messageId, at, status, queue, detail }: RunEvent, database: Database): object {
  return {
    schedule_id: storable(scheduleId),
    due_at: iso(dueAt),
    message_id: storable(messageId),
    published_at: status === 'published' || queue !== undefined ? iso(at) : null,
    status,
    queue: queue && database.description(queue),
    attempts: Number(status === 'running'),
    detail: detail && database.description(detail.slice(0, 1024)),
    changed_at: iso(at),
  };
}

/** One statement can change a row only once, so each event of the same run goes into a separate batch. */
function toBatches(events: RunEvent[]): RunEvent[][] {
  const seen = new Map<string, number>();
  const batches: RunEvent[][] = [];
  for (const event of events) {
    const key = storable(`${event.dueAt} ${event.scheduleId} ${event.messageId}`);
    const index = seen.get(key) ?? 0;
    seen.set(key, index + 1);
    batches[index] ??= [];
    batches[index].push(event);
  }
  return batches;
}

function toRun(row: RunRow): Run {
  const status = row.status as RunStatus;
  return {
    dueAt: row.due_at.toISOString(),
    publishedAt: row.published_at?.toISOString(),
    messageId: row.message_id,
    status,
    attempts: row.attempts,
    finishedAt: FINAL_STATUSES.includes(status) ? row.changed_at.toISOString() : undefined,
    detail: row.detail ?? undefined,
  };
}

/** Stores the run history. */
@Injectable()
export class RunStore {
  constructor(
    private readonly database: Database,
    private readonly log: Log,
  ) {}

  /** @param onSaved called after each batch is stored, so that a retry can skip it and not count an attempt twice */
  async save(events: RunEvent[], onSaved?: (saved: RunEvent[]) => void): Promise<void> {
    for (const batch of toBatches(events)) {
      await this.saveStorable(batch);
      onSaved?.(batch);
    }
  }

  /** Returns a page of a schedule's runs, newest first. */
  async page(scheduleId: string, limit: number, before?: Omit<RunKey, 'scheduleId'>): Promise<Run[]> {
    const rows = await this.database.run((db) =>
      db
        .selectFrom('hopgate_runs')
        .selectAll()
        .where('vhost', '=', this.database.vhost)
        .where('schedule_id', '=', scheduleId)
        .where(
          before
            ? sql<boolean>`(due_at, message_id) < (${time(before.dueAt)}, ${before.messageId})`
            : sql<boolean>`true`,
        )
        .orderBy('due_at', 'desc')
        .orderBy('message_id', 'desc')
        .limit(limit)
        .execute(),
    );
    return rows.map(toRun);
  }

  /** Returns the newest run of each schedule, keyed by schedule id. */
  async newest(scheduleIds: string[]): Promise<Map<string, Run>> {
    if (scheduleIds.length === 0) return new Map();
    const rows = await this.database.rows(sql<RunRow>`
      select run.* from jsonb_array_elements_text(${json(scheduleIds)}) as wanted (id), lateral (
        select * from hopgate_runs where vhost = ${this.database.vhost} and schedule_id = wanted.id
        order by due_at desc, message_id desc limit 1) as run`);
    return new Map(rows.map((row) => [row.schedule_id, toRun(row)]));
  }

  /** Skips an event whose ids the database's encoding cannot store. Retrying it would block all later events. */
  private async saveStorable(batch: RunEvent[]): Promise<void> {
    try {
      await this.write(batch);
    } catch (error) {
      if (!hasCode(error, 'invalid-request')) throw error;
      if (batch.length === 1) return this.log.failure('A run could not be added to the history', error);
      for (const event of batch) await this.saveStorable([event]);
    }
  }

  /** Rows are written in key order, so that two replicas cannot deadlock. */
  private async write(batch: RunEvent[]): Promise<void> {
    await this.database.rows(sql`
      insert into hopgate_runs as old
        (vhost, schedule_id, due_at, message_id, published_at, status, queue, attempts, detail, changed_at)
      select ${this.database.vhost}::text,
        schedule_id, due_at, message_id, published_at, status, queue, attempts, detail, changed_at
      from jsonb_populate_recordset(null::hopgate_runs, ${json(batch.map((event) => rowOf(event, this.database)))})
      order by schedule_id, due_at, message_id
      on conflict (vhost, schedule_id, due_at, message_id) do update
      set published_at = least(old.published_at, excluded.published_at), attempts = old.attempts + excluded.attempts,
        ${commaSeparated((['status', 'queue', 'detail', 'changed_at'] as const).map(setIfReplacing))}`);
  }
}

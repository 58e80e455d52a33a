import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { Broker } from '../../broker/broker.js';
import { brokerBlocked } from '../../broker/dialect/broker-errors.js';
import { Problem } from '../../core/problem/problem.js';
import { Database } from '../../stores/database/database.js';
import { FileScheduler } from './file/file-scheduler.js';
import { RunStore } from './runs/run-store.js';
import { requireList } from './schedule-access.js';
import type { AnyState, Runs, RunsQuery, SchedulesQuery, ScheduleStates } from './schedule.dto.js';
import { ScheduleStore } from './stored/schedule-store.js';
import { stateOf } from './stored/stored-schedule.js';

const DEFAULT_LIMIT = 100;
// Limits the scan for a caller that may see only some names. At the limit, it gets a short page and a cursor.
const MAX_ROWS_SCANNED = 10_000;
const SCAN_BATCH_SIZE = 1000;

interface Listed {
  id: string;
  state: AnyState;
}

const toCursor = (text: string): string => Buffer.from(text).toString('base64url');
const inByteOrder = (a: string, b: string): number => Buffer.compare(Buffer.from(a), Buffer.from(b));

function fromCursor(cursor: string, form: RegExp): string[] {
  const [, ...parts] = form.exec(Buffer.from(cursor, 'base64url').toString()) ?? [];
  if (parts.length === 0) throw Problem.invalid('cursor', 'must be the "next" of an earlier page');
  return parts;
}

/** Lists schedules and runs in pages. A cursor is the last key of its page, so a page costs the same at any depth. */
@Injectable()
export class ScheduleList {
  constructor(
    private readonly database: Database,
    private readonly store: ScheduleStore,
    private readonly runs: RunStore,
    private readonly file: FileScheduler,
    private readonly broker: Broker,
  ) {}

  async schedules(caller: Caller, query: SchedulesQuery): Promise<ScheduleStates> {
    requireList(caller);
    // Hopgate 0.1 (commit 9899675) returned all config-file schedules on one page, so the default limit includes them.
    const { prefix = '', cursor, limit = DEFAULT_LIMIT + this.file.schedules.length } = query;
    const [after = ''] = cursor === undefined ? [] : fromCursor(cursor, /^(\P{Cc}+)$/u);
    const seesAll = caller.hasScope('monitor');
    const visible = (name: string): boolean => seesAll || caller.can('read', 'schedule', name);
    const { stored, readUpTo } = await this.readStored(prefix, after, limit + 1, visible);
    const inRange = (name: string): boolean =>
      name.startsWith(prefix) && inByteOrder(name, after) > 0 && inByteOrder(name, readUpTo ?? name) <= 0;
    const fromFile = this.file.schedules.filter(({ entry: { name } }) => inRange(name) && visible(name));
    const all: Listed[] = [...stored, ...fromFile.map(({ id, state }) => ({ id, state }))];
    if (fromFile.length > 0) all.sort((a, b) => inByteOrder(a.state.name, b.state.name));
    const page = all.slice(0, limit);
    const last = all.length > limit ? page.at(-1)?.state.name : readUpTo;
    return { items: await this.withLastRuns(page), next: last && toCursor(last) };
  }

  async runsOf(scheduleId: string, { limit = DEFAULT_LIMIT, cursor }: RunsQuery): Promise<Runs> {
    const [dueAt, messageId] = cursor === undefined ? [] : fromCursor(cursor, /^(\d{1,14}) ([^\0]*)$/);
    const before = messageId === undefined ? undefined : { dueAt: Number(dueAt), messageId };
    const runs = await this.runs.page(scheduleId, limit + 1, before);
    const last = runs.length > limit ? runs[limit - 1] : undefined;
    return { items: runs.slice(0, limit), next: last && toCursor(`${Date.parse(last.dueAt)} ${last.messageId}`) };
  }

  async withLastRuns(listed: Listed[]): Promise<AnyState[]> {
    const runs = await this.runs.newest(this.database.inUse ? listed.map(({ id }) => id) : []);
    return listed.map(({ id, state }) => ({ ...state, detail: this.lateReason(state), lastRun: runs.get(id) }));
  }

  /** No publish is attempted while the broker is unreachable or blocked, so that reason is never stored in the row. */
  private lateReason({ detail, nextRunAt = '' }: AnyState): string | undefined {
    const { blocked } = this.broker;
    if (!(Date.parse(nextRunAt) < Date.now())) return detail;
    if (!this.broker.ready) return 'The broker cannot be reached.';
    return blocked === undefined ? detail : brokerBlocked(blocked).message;
  }

  /** Returns `readUpTo`, the last name that was read, if more schedules may follow it. */
  private async readStored(
    prefix: string,
    after: string,
    wanted: number,
    visible: (name: string) => boolean,
  ): Promise<{ stored: Listed[]; readUpTo?: string }> {
    const stored: Listed[] = [];
    let readUpTo = after;
    for (let read = 0; stored.length < wanted && read < MAX_ROWS_SCANNED; read += SCAN_BATCH_SIZE) {
      const step = read === 0 ? wanted : SCAN_BATCH_SIZE;
      const rows = await this.store.page(prefix, readUpTo, step);
      stored.push(...rows.filter(({ name }) => visible(name)).map((row) => ({ id: row.id, state: stateOf(row) })));
      if (rows.length < step) return { stored };
      readUpTo = rows.at(-1)?.name ?? readUpTo;
    }
    return { stored, readUpTo };
  }
}

import { Injectable } from '@nestjs/common';
import { Callers, type StoredCaller } from '../../../auth/callers.js';
import { Problem } from '../../../core/problem/problem.js';
import { eventOf, type Job, missedEvents } from '../job.js';
import type { RunEvent } from '../runs/run-event.js';
import { TickPublisher } from '../tick-publisher.js';
import { Timing } from '../timing.js';
import type { Claimed, Release } from './due-store.js';
import { definitionOf, jobOf } from './stored-schedule.js';

// With `catchUp: none`: how late a tick may be if it came due during an outage, and how late otherwise.
const LATEST_AFTER_OUTAGE_MS = 500;
const LATEST_MS = 60_000;

export interface ClaimResult {
  events: RunEvent[];
  release: Release;
}

/** Makes one try at a schedule that this replica has claimed, and says what is to be stored. */
@Injectable()
export class ClaimRunner {
  constructor(
    private readonly ticks: TickPublisher,
    private readonly callers: Callers,
  ) {}

  /** @param availableSince since when this replica has had both the broker and the database, by the database's clock */
  async run(claimed: Claimed, availableSince: number): Promise<ClaimResult> {
    const { id, claim, repeat, due_at: due } = claimed;
    const [job, definition] = [jobOf(claimed), definitionOf(claimed)];
    const timing = definition.at === undefined ? Timing.of(definition) : undefined;
    // A tick that may be out already is finished first, with the id that it had.
    const skipped = timing && !repeat ? this.skipMissed(claimed, job, timing, availableSince) : undefined;
    if (skipped) return skipped;
    const run = job.runAt(due.getTime());
    const { failures, deleted: cancelled, saved_by: savedBy, now } = claimed;
    const caller = savedBy === null ? undefined : this.callers.actingFor(JSON.parse(savedBy) as StoredCaller);
    const state = { failures, cancelled, lateMs: now.getTime() - due.getTime() };
    const { result, retry } = await this.ticks.publish(job, run, state, caller);
    const unsure = repeat || (result instanceof Problem && result.published !== 'no');
    if (retry && result instanceof Problem)
      return { events: [], release: { id, claim, unsure, ...retry, trouble: `${result.code} ${result.message}` } };
    const event = eventOf(run, result);
    const sent = unsure || event.status === 'published';
    return { events: [event], release: { id, claim, sent, nextTick: timing?.after(due.getTime()) } };
  }

  /** Moves on to the tick that is to run, which is then stored and claimed like any other. */
  private skipMissed(claimed: Claimed, job: Job, timing: Timing, availableSince: number): ClaimResult | undefined {
    const { id, claim } = claimed;
    const now = claimed.now.getTime();
    const { older, newest, skipsSome } = timing.passed(claimed.due_at.getTime(), now);
    const tooLate = now - newest > (newest < availableSince ? LATEST_AFTER_OUTAGE_MS : LATEST_MS);
    const dropsNewest = tooLate && definitionOf(claimed).catchUp === 'none';
    if (older.length === 0 && !dropsNewest) return undefined;
    return {
      events: [...missedEvents(job, older, skipsSome), ...missedEvents(job, dropsNewest ? [newest] : [], false)],
      // Marked as begun, or behind a long backlog every claim would find a newer tick and skip again.
      release: { id, claim, sent: false, unsure: !dropsNewest, nextTick: dropsNewest ? timing.after(newest) : newest },
    };
  }
}

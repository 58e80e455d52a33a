import { Injectable } from '@nestjs/common';
import { Callers, type StoredCaller } from '../../../auth/callers.js';
import { Problem } from '../../../core/problem/problem.js';
import { eventOf, type Job, missedEvents } from '../job.js';
import type { RunEvent } from '../runs/run-event.js';
import { TickPublisher } from '../tick-publisher.js';
import { Timing } from '../timing.js';
import type { Claimed, Release } from './due-store.js';
import { definitionOf, jobOf } from './stored-schedule.js';

// With `catchUp: none`, a tick that is later than this is skipped. The first limit applies if it was due in an outage.
const MAX_LATENESS_AFTER_OUTAGE_MS = 500;
const MAX_LATENESS_MS = 60_000;

export interface ClaimResult {
  events: RunEvent[];
  release: Release;
}

/** Makes one attempt to publish a schedule that this replica has claimed, and returns the changes to store. */
@Injectable()
export class ClaimRunner {
  constructor(
    private readonly ticks: TickPublisher,
    private readonly callers: Callers,
  ) {}

  /** @param availableSince the database time since which this replica has reached both the broker and the database */
  async run(claimed: Claimed, availableSince: number): Promise<ClaimResult> {
    const { id, claim, repeat, due_at: due } = claimed;
    const [job, definition] = [jobOf(claimed), definitionOf(claimed)];
    const timing = definition.at === undefined ? Timing.of(definition) : undefined;
    // A tick that may already have been published is never skipped. It is retried with the same message id.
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

  /**
   * Advances past missed ticks, or returns undefined if there are none. The tick that should run is stored, and is then
   * claimed like any other.
   */
  private skipMissed(claimed: Claimed, job: Job, timing: Timing, availableSince: number): ClaimResult | undefined {
    const { id, claim } = claimed;
    const now = claimed.now.getTime();
    const { older, newest, truncated } = timing.passed(claimed.due_at.getTime(), now);
    const tooLate = now - newest > (newest < availableSince ? MAX_LATENESS_AFTER_OUTAGE_MS : MAX_LATENESS_MS);
    const dropsNewest = tooLate && definitionOf(claimed).catchUp === 'none';
    if (older.length === 0 && !dropsNewest) return undefined;
    return {
      events: [...missedEvents(job, older, truncated), ...missedEvents(job, dropsNewest ? [newest] : [], false)],
      // `unsure` marks the new tick as started. Otherwise, with a long backlog, every claim would find a newer tick and
      // skip again.
      release: { id, claim, sent: false, unsure: !dropsNewest, nextTick: dropsNewest ? timing.after(newest) : newest },
    };
  }
}

import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Callers, type StoredCaller } from '../../../auth/callers.js';
import { Control } from '../../../broker/control.js';
import { brokerUnavailable, hasCode, stopsAllPublishing } from '../../../broker/dialect/broker-errors.js';
import { slowTargetOf } from '../../../broker/dialect/slow-target.js';
import { backoffMs } from '../../../core/lifecycle/waiting.js';
import { Problem } from '../../../core/problem/problem.js';
import type { Result } from '../../../messaging/publish/dispatcher.js';
import { PublishService } from '../../../messaging/publish/publish.service.js';
import { eventOf, type Job, missedEvents } from '../job.js';
import type { RunEvent, RunKey } from '../runs/run-event.js';
import { Timing } from '../timing.js';
import type { Claimed, Release } from './due-store.js';
import { definitionOf, jobOf } from './stored-schedule.js';

// With `catchUp: none`: how late a tick may be if it came due during an outage, and how late otherwise.
const LATEST_AFTER_OUTAGE_MS = 500;
const LATEST_MS = 60_000;
// An exchange's other queues get a copy at every try. With a wait that doubles, these take about two minutes.
const MOST_REFUSALS_BY_EXCHANGE = 8;
const LONGEST_RETRY_MS = 30_000;

export interface Try {
  events: RunEvent[];
  release: Release;
}

/** Makes one try at a schedule that this replica has claimed, and says what is to be stored. */
@Injectable()
export class TickPublisher {
  private readonly outages = new LRUCache<string, Promise<Problem | undefined>>({ max: 1000, ttl: 1000 });

  constructor(
    private readonly publishing: PublishService,
    private readonly control: Control,
    private readonly callers: Callers,
  ) {}

  /** @param ableSince since when this replica has had both the broker and the database, by the database's clock */
  async try(claimed: Claimed, ableSince: number): Promise<Try> {
    const { id, claim, repeat, due_at: due } = claimed;
    const [job, definition] = [jobOf(claimed), definitionOf(claimed)];
    const timing = definition.at === undefined ? Timing.of(definition) : undefined;
    // A tick that may be out already is finished first, with the id that it had.
    const skipped = timing && !repeat ? this.skipMissed(claimed, job, timing, ableSince) : undefined;
    if (skipped) return skipped;
    const run = job.runAt(due.getTime());
    const result = await this.publish(job, run, claimed);
    const unsure = repeat || (result instanceof Problem && result.published !== 'no');
    const retry = result instanceof Problem ? this.retryOf(claimed, job, result) : undefined;
    if (retry) return { events: [], release: { id, claim, unsure, ...retry } };
    const event = eventOf(run, result);
    const sent = unsure || event.status === 'published';
    return { events: [event], release: { id, claim, sent, nextTick: timing?.after(due.getTime()) } };
  }

  /** Moves on to the tick that is to run, which is then stored and claimed like any other. */
  private skipMissed(claimed: Claimed, job: Job, timing: Timing, ableSince: number): Try | undefined {
    const { id, claim } = claimed;
    const now = claimed.now.getTime();
    const { older, newest, skipsSome } = timing.passed(claimed.due_at.getTime(), now);
    const tooLate = now - newest > (newest < ableSince ? LATEST_AFTER_OUTAGE_MS : LATEST_MS);
    const dropsNewest = tooLate && definitionOf(claimed).catchUp === 'none';
    if (older.length === 0 && !dropsNewest) return undefined;
    return {
      events: [...missedEvents(job, older, skipsSome), ...missedEvents(job, dropsNewest ? [newest] : [], false)],
      // Marked as begun, or behind a long backlog every claim would find a newer tick and skip again.
      release: { id, claim, sent: false, unsure: !dropsNewest, nextTick: dropsNewest ? timing.after(newest) : newest },
    };
  }

  private async publish(job: Job, run: RunKey, { saved_by: savedBy }: Claimed): Promise<Result> {
    const caller = savedBy === null ? undefined : this.callers.actingFor(JSON.parse(savedBy) as StoredCaller);
    const result = await job.publish(this.publishing, run, caller);
    return (hasCode(result, 'queue-not-found') && (await this.outageOf(job.target.name))) || result;
  }

  /** A classic queue whose node is down has no route, and yet exists and will be back. */
  private outageOf(queue: string): Promise<Problem | undefined> {
    const outage =
      this.outages.get(queue) ??
      this.control.inspectQueue(queue).then(
        () => brokerUnavailable('The queue had no route').withPublished('no'),
        (error: unknown) =>
          stopsAllPublishing(error) || slowTargetOf(error) ? Problem.from(error).withPublished('no') : undefined,
      );
    this.outages.set(queue, outage, { noUpdateTTL: true });
    return outage;
  }

  private retryOf(
    { failures, deleted, due_at: due, now }: Claimed,
    { target }: Job,
    { code, status, message, passing }: Problem,
  ): { retryInMs: number; failures: number; trouble: string } | undefined {
    const trouble = `${code} ${message}`;
    // Only refusals count up. Any other failure just marks the schedule as failing.
    // Many schedules can wait for one slow target or rate limit, so the later they are, the less often they are tried.
    const waitMs = Math.max(500, status === 429 ? (now.getTime() - due.getTime()) / 4 : 0);
    if (code !== 'broker-rejected')
      return passing
        ? { retryInMs: backoffMs(0, waitMs, LONGEST_RETRY_MS), failures: Math.max(1, failures), trouble }
        : undefined;
    if (deleted || (target.kind === 'exchange' && failures >= MOST_REFUSALS_BY_EXCHANGE)) return undefined;
    return { retryInMs: backoffMs(failures, 500, LONGEST_RETRY_MS), failures: failures + 1, trouble };
  }
}

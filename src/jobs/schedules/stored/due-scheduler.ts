import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Broker } from '../../../broker/broker.js';
import { Settings } from '../../../core/config/settings.js';
import { Background } from '../../../core/lifecycle/background.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { backoffMs, nextLoopIteration, Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { Problem } from '../../../core/problem/problem.js';
import { Database } from '../../../stores/database/database.js';
import { RunLog } from '../runs/run-log.js';
import { type ClaimResult, ClaimRunner } from './claim-runner.js';
import { CLAIM_MS, type Claimed, DueStore } from './due-store.js';

const MAX_PER_CLAIM = 500;
const MAX_IN_PROGRESS = 2000;
const MAX_BYTES_IN_PROGRESS = 16 * 1024 * 1024;
// Polling finds schedules that another replica saved but can no longer fire. A replica does not need to poll for the
// schedules that it saves itself.
const POLL_INTERVAL_MS = 200;
// If a due schedule could not be claimed, another replica is claiming it right now. This pause avoids a busy loop.
const MIN_SLEEP_MS = 5;
const RETRY_UNREADABLE_MS = 60_000;

/** Fires the schedules in the database. There is no leader: every replica claims schedules that are due. */
@Injectable()
export class DueScheduler implements OnApplicationBootstrap {
  private readonly inProgress = new Set<Claimed>();
  private readonly unsavedResults = new Map<Claimed, ClaimResult>();
  private readonly changed = new Notifier();
  private bytesInProgress = 0;
  /** When to poll next, in ms since the epoch. */
  private wakeAt = 0;
  private availableSince?: number;
  private claiming = false;
  private storing = false;

  constructor(
    private readonly database: Database,
    private readonly store: DueStore,
    private readonly runner: ClaimRunner,
    private readonly runs: RunLog,
    private readonly broker: Broker,
    private readonly settings: Settings,
    private readonly drain: Drain,
    private readonly log: Log,
    private readonly background: Background,
  ) {
    drain.waitFor('scheduled messages', () => this.inProgress.size + Number(this.claiming));
  }

  onApplicationBootstrap(): void {
    if (!this.database.configured) return;
    void this.keepClaiming();
    this.background.every(CLAIM_MS / 3, 'renew claims', () => this.renew());
  }

  wakeBy(dueAt: number): void {
    if (dueAt >= this.wakeAt) return;
    this.wakeAt = dueAt;
    this.changed.notify();
  }

  /** A claim marks a tick as possibly published, so this replica claims only while a publish can succeed. */
  private get canPublish(): boolean {
    return this.database.inUse && this.broker.ready && this.broker.blocked === undefined;
  }

  /** When many schedules are due at once, they must leave most of the publish budget to callers. */
  private get freeSlots(): number {
    const limit = Math.min(MAX_IN_PROGRESS, Math.ceil(this.settings.MAX_IN_FLIGHT / 4));
    return this.bytesInProgress < MAX_BYTES_IN_PROGRESS ? limit - this.inProgress.size : 0;
  }

  private async keepClaiming(): Promise<void> {
    const { signal } = this.drain;
    while (await this.changed.until(() => this.freeSlots > 0 && !signal.aborted, undefined, signal)) {
      this.wakeAt = Date.now() + POLL_INTERVAL_MS;
      try {
        if (this.canPublish) await this.claimOrPlan();
        else this.availableSince = undefined;
      } catch (error) {
        this.log.failure('Due schedules could not be claimed', error);
        this.availableSince = undefined;
      }
      while (Date.now() < this.wakeAt && !signal.aborted) {
        // The clock may have been set back.
        this.wakeAt = Math.min(this.wakeAt, Date.now() + POLL_INTERVAL_MS);
        await this.changed.wait(this.wakeAt - Date.now(), signal);
      }
    }
  }

  private async claimOrPlan(): Promise<void> {
    const { inMs, now } = await this.store.next();
    this.availableSince ??= now;
    const claimed = inMs <= 0 && !this.drain.started ? await this.claim(this.availableSince) : 0;
    this.wakeBy(claimed > 0 ? 0 : Date.now() + Math.max(inMs, MIN_SLEEP_MS));
  }

  private async claim(availableSince: number): Promise<number> {
    const held = [...new Set([...this.inProgress].map(({ claim }) => claim))];
    this.claiming = true;
    const claimed = await this.store
      .claim(randomUUID(), Math.min(this.freeSlots, MAX_PER_CLAIM), held)
      .finally(() => (this.claiming = false));
    for (const schedule of claimed) void this.fire(schedule, availableSince);
    return claimed.length;
  }

  private async fire(claimed: Claimed, availableSince: number): Promise<void> {
    this.inProgress.add(claimed);
    this.bytesInProgress += claimed.message.length;
    const result = await this.runner
      .run(claimed, availableSince)
      .catch((error: unknown) => this.postponeUnreadable(claimed, error));
    this.unsavedResults.set(claimed, result);
    if (!this.storing) void this.storeResults();
  }

  /** A row that this release cannot read may have been written by a newer release, so it is kept and retried later. */
  private postponeUnreadable({ id, claim, name, repeat, failures }: Claimed, error: unknown): ClaimResult {
    const { code, message } = Problem.from(error);
    this.log.error('A stored schedule cannot be read', error, { schedule: name });
    const retry = { retryInMs: RETRY_UNREADABLE_MS, failures: failures + 1, trouble: `${code} ${message}` };
    return { events: [], release: { id, claim, unsure: repeat, ...retry } };
  }

  /** Keeps retrying during a database outage, because a tick whose result is not stored would be published again. */
  private async storeResults(): Promise<void> {
    this.storing = true;
    for (let failures = 0; this.unsavedResults.size > 0;) {
      await nextLoopIteration();
      const results = [...this.unsavedResults];
      try {
        await this.runs.save(results.flatMap(([, { events }]) => events));
        for (const [, result] of results) result.events = [];
        await this.store.release(results.map(([, { release }]) => release));
        failures = 0;
      } catch (error) {
        this.log.failure('The results of due schedules could not be stored', error);
        await pause(backoffMs(failures++, 50, 1000), this.drain.signal);
        if (!this.drain.started) continue;
      }
      for (const [claimed] of results) this.stopTracking(claimed);
      this.wakeAt = 0;
      this.changed.notify();
    }
    this.storing = false;
  }

  private stopTracking(claimed: Claimed): void {
    this.unsavedResults.delete(claimed);
    this.inProgress.delete(claimed);
    this.bytesInProgress -= claimed.message.length;
  }

  /** Does not await the query, so that a query that hangs cannot delay the next renewal. */
  private renew(): void {
    if (this.inProgress.size > 0)
      this.store
        .renew([...this.inProgress])
        .catch(this.log.onFailure('The claims on due schedules could not be renewed'));
  }
}

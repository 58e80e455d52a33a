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
const MAX_IN_HAND = 2000;
const MAX_BYTES_IN_HAND = 16 * 1024 * 1024;
// For what another replica saved and can no longer fire. A replica wakes at once for what it saves itself.
const LOOK_EVERY_MS = 200;
// What is due and was not claimed is in another replica's hands this very moment.
const SHORTEST_SLEEP_MS = 5;
const RETRY_UNREADABLE_MS = 60_000;

/** Fires the schedules in the database. Every replica takes what is due, and none leads. */
@Injectable()
export class DueScheduler implements OnApplicationBootstrap {
  private readonly inHand = new Set<Claimed>();
  private readonly tried = new Map<Claimed, ClaimResult>();
  private readonly changed = new Notifier();
  private bytesInHand = 0;
  /** When to look next, in ms since the epoch. */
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
    drain.waitFor('scheduled messages', () => this.inHand.size + Number(this.claiming));
  }

  onApplicationBootstrap(): void {
    if (!this.database.configured) return;
    void this.keepClaiming();
    this.background.every(CLAIM_MS / 3, 'renew claims', () => this.renew());
  }

  expect(dueAt: number): void {
    if (dueAt >= this.wakeAt) return;
    this.wakeAt = dueAt;
    this.changed.notify();
  }

  /** Claiming marks a message as perhaps published, so it waits until a publish can work. */
  private get able(): boolean {
    return this.database.inUse && this.broker.ready && this.broker.blocked === undefined;
  }

  /** A burst that comes due must leave most of the publish budget to callers. */
  private get room(): number {
    const most = Math.min(MAX_IN_HAND, Math.ceil(this.settings.MAX_IN_FLIGHT / 4));
    return this.bytesInHand < MAX_BYTES_IN_HAND ? most - this.inHand.size : 0;
  }

  private async keepClaiming(): Promise<void> {
    const { signal } = this.drain;
    while (await this.changed.until(() => this.room > 0 && !signal.aborted, undefined, signal)) {
      this.wakeAt = Date.now() + LOOK_EVERY_MS;
      try {
        if (this.able) await this.claimOrPlan();
        else this.availableSince = undefined;
      } catch (error) {
        this.log.failure('Due schedules could not be claimed', error);
        this.availableSince = undefined;
      }
      while (Date.now() < this.wakeAt && !signal.aborted) {
        // The clock may have been set back.
        this.wakeAt = Math.min(this.wakeAt, Date.now() + LOOK_EVERY_MS);
        await this.changed.wait(this.wakeAt - Date.now(), signal);
      }
    }
  }

  private async claimOrPlan(): Promise<void> {
    const { inMs, now } = await this.store.next();
    this.availableSince ??= now;
    const claimed = inMs <= 0 && !this.drain.started ? await this.claim(this.availableSince) : 0;
    this.expect(claimed > 0 ? 0 : Date.now() + Math.max(inMs, SHORTEST_SLEEP_MS));
  }

  private async claim(availableSince: number): Promise<number> {
    const held = [...new Set([...this.inHand].map(({ claim }) => claim))];
    this.claiming = true;
    const claimed = await this.store
      .claim(randomUUID(), Math.min(this.room, MAX_PER_CLAIM), held)
      .finally(() => (this.claiming = false));
    for (const schedule of claimed) void this.fire(schedule, availableSince);
    return claimed.length;
  }

  private async fire(claimed: Claimed, availableSince: number): Promise<void> {
    this.inHand.add(claimed);
    this.bytesInHand += claimed.message.length;
    const tried = await this.runner
      .run(claimed, availableSince)
      .catch((error: unknown) => this.setAside(claimed, error));
    this.tried.set(claimed, tried);
    if (!this.storing) void this.storeTries();
  }

  /** A row that this release cannot read may be a newer one's, so it is kept. */
  private setAside({ id, claim, name, repeat, failures }: Claimed, error: unknown): ClaimResult {
    const { code, message } = Problem.from(error);
    this.log.error('A stored schedule cannot be read', error, { schedule: name });
    const retry = { retryInMs: RETRY_UNREADABLE_MS, failures: failures + 1, trouble: `${code} ${message}` };
    return { events: [], release: { id, claim, unsure: repeat, ...retry } };
  }

  /** Until a try is stored, its tick would be published again. So this goes on through an outage of the database. */
  private async storeTries(): Promise<void> {
    this.storing = true;
    for (let failures = 0; this.tried.size > 0;) {
      await nextLoopIteration();
      const tries = [...this.tried];
      try {
        await this.runs.save(tries.flatMap(([, { events }]) => events));
        for (const [, tried] of tries) tried.events = [];
        await this.store.release(tries.map(([, { release }]) => release));
        failures = 0;
      } catch (error) {
        this.log.failure('The results of due schedules could not be stored', error);
        await pause(backoffMs(failures++, 50, 1000), this.drain.signal);
        if (!this.drain.started) continue;
      }
      for (const [claimed] of tries) this.letGo(claimed);
      this.wakeAt = 0;
      this.changed.notify();
    }
    this.storing = false;
  }

  private letGo(claimed: Claimed): void {
    this.tried.delete(claimed);
    this.inHand.delete(claimed);
    this.bytesInHand -= claimed.message.length;
  }

  /** It does not wait, so that one query that hangs does not delay the next renewal. */
  private renew(): void {
    if (this.inHand.size > 0)
      this.store.renew([...this.inHand]).catch(this.log.onFailure('The claims on due schedules could not be renewed'));
  }
}

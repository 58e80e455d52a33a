import { Injectable } from '@nestjs/common';
import { Counter, Registry } from 'prom-client';
import { Drain } from '../../../core/lifecycle/drain.js';
import { backoffMs, Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { Progress } from '../../../messaging/consume/progress.js';
import { OutcomeCounter } from '../../../metrics/outcome-counter.js';
import { Database } from '../../../stores/database/database.js';
import { HistoryPruner } from './history-pruner.js';
import { readLabel, RUN_STATUSES, type RunEvent, type RunStatus } from './run-event.js';
import { RunStore } from './run-store.js';

const MAX_WAITING = 50_000;
const EVENTS_PER_WRITE = 1000;
const BATCH_DELAY_MS = 20;

/**
 * Buffers run events and writes them in the background, so that publishing and settling never wait for the database.
 */
@Injectable()
export class RunLog {
  private readonly waiting = new Set<RunEvent>();
  private readonly written = new Notifier();
  private readonly counts: OutcomeCounter<RunStatus>;
  private readonly dropped: Counter;
  private writing = false;

  constructor(
    private readonly database: Database,
    private readonly store: RunStore,
    private readonly pruner: HistoryPruner,
    private readonly drain: Drain,
    progress: Progress,
    registry: Registry,
    private readonly log: Log,
  ) {
    const help = 'Scheduled runs that reached each status on this replica.';
    this.counts = new OutcomeCounter(registry, 'hopgate_schedule_runs_total', help, RUN_STATUSES);
    this.dropped = new Counter({
      name: 'hopgate_schedule_history_dropped_total',
      help: 'Run status changes that were dropped because the database was unavailable for too long.',
      registers: [registry],
    });
    drain.waitFor('run history', () => Number(this.writing));
    progress.onStep(({ run, stage: status, ...rest }) => {
      const key = readLabel(run);
      if (key) this.add({ ...key, ...rest, status, at: Date.now() });
    });
  }

  add(event: RunEvent): void {
    this.counts.count(event.status);
    if (!this.database.inUse) return;
    if (this.waiting.size >= MAX_WAITING) return this.dropped.inc();
    this.waiting.add(event);
    if (!this.writing) void this.write();
  }

  /**
   * Adds an event and waits for it to be stored, because the caller may read the history next. The wait is short, since
   * the event is written later in any case.
   */
  async addAndWait(event: RunEvent): Promise<void> {
    this.add(event);
    await this.written.until(() => !this.waiting.has(event), 1000);
  }

  /** Bypasses the buffer, for events that must be stored before a schedule advances to its next tick. */
  async save(events: RunEvent[]): Promise<void> {
    await this.store.save(events);
    for (const { status } of events) this.counts.count(status);
    this.pruner.noteGrowth(events);
  }

  private async write(): Promise<void> {
    this.writing = true;
    for (let failures = 0; this.waiting.size > 0;) {
      if (this.waiting.size < EVENTS_PER_WRITE) await pause(BATCH_DELAY_MS);
      try {
        await this.store.save(this.oldest(), (saved) => this.markSaved(saved));
        failures = 0;
      } catch (error) {
        this.log.failure('The run history could not be stored', error);
        if (this.drain.started) break;
        await pause(backoffMs(failures++, 100, 2000), this.drain.signal);
      }
    }
    this.writing = false;
  }

  private oldest(): RunEvent[] {
    const events: RunEvent[] = [];
    for (const event of this.waiting) if (events.push(event) === EVENTS_PER_WRITE) break;
    return events;
  }

  private markSaved(saved: RunEvent[]): void {
    for (const event of saved) this.waiting.delete(event);
    this.pruner.noteGrowth(saved);
    this.written.notify();
  }
}

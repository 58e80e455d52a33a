import { Injectable, type OnApplicationBootstrap } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { Control } from '../../../broker/control.js';
import { Publisher } from '../../../broker/publishing/publisher.js';
import { Peers } from '../../../broker/replicas/peers.js';
import { LiveConfig } from '../../../core/config/live-config.js';
import { Drain } from '../../../core/lifecycle/drain.js';
import { backoffMs, Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { Log } from '../../../core/logging/log.js';
import { numberHeader, type Table, textHeader } from '../../../core/message/amqp-message.js';
import { Problem } from '../../../core/problem/problem.js';
import { OutcomeCounter } from '../../../metrics/outcome-counter.js';
import { Database } from '../../../stores/database/database.js';
import { eventOf, missedEvents } from '../job.js';
import type { RunEvent } from '../runs/run-event.js';
import { ambiguities } from '../cron-dialects.js';
import { RunLog } from '../runs/run-log.js';
import { ScheduleEntry, type ScheduleResult } from '../schedule.dto.js';
import { type Attempt, TickPublisher } from '../tick-publisher.js';
import { CatchUp, MAX_LATENESS_MS } from './catch-up.js';
import { FileSchedule, isFarAhead, planOf, type SchedulePlan, type Tick } from './file-schedule.js';

const FIRED = 'schedule-fired';
const TICK_HEADER = 'x-hopgate-tick';
const TIMING_HEADER = 'x-hopgate-timing';
/** Marks a tick that is being caught up. Its deadline counts from its delivery, not from its due time. */
const LATE_HEADER = 'x-hopgate-catch-up';
// Sleeps are capped so that the scheduler notices a change of the system clock.
const MAX_SLEEP_MS = 10_000;

// A tick that arrives less than this before its time is fired at once.
const CLOCK_SLACK_MS = 1000;

const TICK_QUEUE = {
  durable: true,
  arguments: {
    'x-queue-type': 'quorum',
    'x-single-active-consumer': true,
    'x-max-length': 10_000,
    'x-expires': 86_400_000,
  },
};

const tickQueueOf = ({ entry }: FileSchedule): string => `hopgate.schedule.v1.${entry.name}`;

/**
 * Fires the schedules in the config file. Every replica offers each tick by publishing it to the schedule's tick queue.
 * That queue has a single active consumer, whose replica fires each tick once. If that replica dies, the broker
 * activates another consumer, and no tick is lost.
 *
 * These ticks do not go through the database, so they also fire without one, and alongside replicas that run Hopgate
 * 0.1 (commit 9899675).
 */
@Injectable()
export class FileScheduler implements OnApplicationBootstrap {
  schedules: FileSchedule[] = [];
  private started = false;
  private readonly ticks: OutcomeCounter<string>;

  constructor(
    private readonly consumers: Consumers,
    private readonly control: Control,
    private readonly publisher: Publisher,
    private readonly tickPublisher: TickPublisher,
    private readonly peers: Peers,
    private readonly drain: Drain,
    private readonly log: Log,
    private readonly catchUp: CatchUp,
    private readonly runs: RunLog,
    database: Database,
    config: LiveConfig,
    registry: Registry,
  ) {
    const help =
      'Ticks that this replica fired ("confirmed" or the error\'s code), or could not publish in time ("missed").';
    this.ticks = new OutcomeCounter<string>(registry, 'hopgate_schedule_ticks_total', help, ['confirmed'], 'schedule');
    config.follow((file) => {
      const plans = file.entries('schedules', ScheduleEntry, (entry) => planOf(entry, database.configured));
      return () => {
        for (const { entry } of plans)
          for (const warning of ambiguities(entry.cron))
            this.log.warn('A cron expression may not mean what was intended', { schedule: entry.name, warning });
        this.changeTo(plans);
      };
    });
    drain.signal.addEventListener('abort', () => this.schedules.forEach((schedule) => schedule.stop()));
    peers.on<{ name: string; result: ScheduleResult }>(FIRED, ({ name, result }) =>
      this.find(name)?.noteResult(result),
    );
  }

  onApplicationBootstrap(): void {
    this.started = true;
    for (const schedule of this.schedules) this.start(schedule);
  }

  find(name: string): FileSchedule | undefined {
    return this.schedules.find(({ entry }) => entry.name === name);
  }

  /**
   * A schedule whose name is unchanged keeps its consumer and position, so a reload neither repeats nor skips a tick.
   */
  private changeTo(plans: SchedulePlan[]): void {
    const before = this.schedules;
    this.schedules = plans.map((plan) => {
      const running = this.find(plan.entry.name);
      running?.changeTo(plan);
      return running ?? this.add(plan);
    });
    for (const removed of before.filter((schedule) => !this.schedules.includes(schedule))) {
      removed.remove();
      this.ticks.remove(removed.entry.name);
    }
  }

  private add(plan: SchedulePlan): FileSchedule {
    const schedule = new FileSchedule(plan, this.started ? Date.now() : 0);
    this.ticks.add(plan.entry.name);
    if (this.started && !this.drain.started) this.start(schedule);
    return schedule;
  }

  private start(schedule: FileSchedule): void {
    const queue = tickQueueOf(schedule);
    void this.offerTicks(schedule);
    void this.consumers.keepWorking({
      queue,
      pool: 'schedule',
      prefetch: 1,
      signal: schedule.signal,
      prepare: async () => {
        await this.control.runShared((declarations) => declarations.declareQueue(queue, TICK_QUEUE));
      },
      handle: (delivery) => this.fire(schedule, delivery),
    });
  }

  private async offerTicks(schedule: FileSchedule): Promise<void> {
    const { signal } = schedule;
    let since = Date.now();
    await this.catchUp.start(schedule, since, (tick) => this.offerLate(schedule, tick));
    while (!signal.aborted) {
      // The clock has been set back.
      if (isFarAhead(since)) since = Date.now();
      const tick = schedule.tickAfter(since);
      if (Date.now() < tick.at) {
        await schedule.retimed.wait(Math.min(tick.at - Date.now(), MAX_SLEEP_MS), signal);
        continue;
      }
      const offered = await this.retryUntil(tick.at + MAX_LATENESS_MS, signal, () => this.offer(schedule, tick));
      if (!offered && !signal.aborted) this.recordMissed(schedule, tick.at, 'missed');
      // After a suspend or a clock jump, skip ahead instead of iterating over every tick in the gap.
      since = Math.max(tick.at, Date.now() - 2 * MAX_LATENESS_MS);
    }
  }

  /** Retries briefly, because the tick queue may not be declared yet at startup. */
  private offerLate(schedule: FileSchedule, tick: Tick): Promise<boolean> {
    const offer = (): Promise<boolean> => this.offer(schedule, tick, { [LATE_HEADER]: true });
    return this.retryUntil(Date.now() + 2000, schedule.signal, offer);
  }

  private async offer(schedule: FileSchedule, { at, timing }: Tick, extraHeaders?: Table): Promise<boolean> {
    const headers = { [TICK_HEADER]: at, [TIMING_HEADER]: timing, ...extraHeaders };
    const properties = { deliveryMode: 2, messageId: new Date(at).toISOString(), headers };
    const offer = { exchange: '', routingKey: tickQueueOf(schedule), content: Buffer.alloc(0), properties };
    return (await this.publisher.publish(offer)) === 'routed';
  }

  private async fire(schedule: FileSchedule, delivery: Delivery): Promise<void> {
    const { headers } = delivery.message.properties;
    const tick = numberHeader(headers, TICK_HEADER) ?? 0;
    const job = schedule.jobFor({ at: tick, timing: textHeader(headers, TIMING_HEADER) });
    const { signal } = schedule;
    const ended = new Notifier();
    delivery.onEnd(() => ended.notify());
    const waitUntil = (time: number): Promise<boolean> =>
      ended.until(() => !delivery.pending, time - Date.now(), signal);
    if (tick > Date.now() + CLOCK_SLACK_MS) {
      if (!this.mayHoldEarly(schedule, tick)) return delivery.settle('ack');
      if ((await waitUntil(tick)) || signal.aborted) return;
    }
    if (!job || (await this.catchUp.firedBeforeStart(schedule, tick)) || schedule.hasFired(tick))
      return delivery.settle('ack');

    const run = job.runAt(tick);
    const deadline = (headers?.[LATE_HEADER] ? Date.now() : tick) + MAX_LATENESS_MS;
    let attempt: Attempt | undefined;
    while (delivery.pending && !signal.aborted && Date.now() < deadline) {
      const state = { failures: attempt?.retry?.failures ?? 0, lateMs: Date.now() - tick };
      attempt = await this.tickPublisher.publish(job, run, state);
      if (!attempt.retry) break;
      await waitUntil(Math.min(Date.now() + attempt.retry.retryInMs, deadline));
    }
    const { result, retry } = attempt ?? {};
    const isFinal = result !== undefined && !retry;
    const code = result instanceof Problem ? result.code : result ? 'confirmed' : 'missed';
    // The broker has redelivered the tick to another replica, or will do so when it is requeued.
    if (code !== 'confirmed' && (!delivery.pending || (!isFinal && signal.aborted))) return;
    // A nacked message may have reached other queues, so its tick must not be recorded as missed and caught up.
    const wasAttempted = result !== undefined && (isFinal || code === 'broker-rejected');
    const outcome = wasAttempted ? code : 'missed';
    if (wasAttempted) this.record(schedule, eventOf(run, result), code);
    else this.recordMissed(schedule, tick, code);
    const [due, at] = [tick, Date.now()].map((ms) => new Date(ms).toISOString()) as [string, string];
    schedule.lastResult = { tick: due, at, outcome, messageId: run.messageId };
    // Notify the other replicas, so that the next active consumer knows which ticks have been fired.
    await this.peers.announce(FIRED, { name: schedule.entry.name, result: schedule.lastResult });
    delivery.settle('ack');
  }

  /**
   * Decides what to do with a tick from a replica whose clock is ahead. The next tick is held unacked until it is due,
   * so that it survives a failover. Any later tick would block the queue. It is dropped, and this replica offers it
   * again when it is due.
   */
  private mayHoldEarly(schedule: FileSchedule, tick: number): boolean {
    const now = Date.now();
    this.log.warnRateLimited('A tick arrived before it was due, which means that the clocks of the replicas differ', {
      schedule: schedule.entry.name,
      earlyMs: tick - now,
    });
    return !isFarAhead(tick) && tick <= schedule.tickAfter(now).at;
  }

  /** Tries until `attempt` succeeds, the deadline passes, or the signal aborts. */
  private async retryUntil(deadline: number, signal: AbortSignal, attempt: () => Promise<boolean>): Promise<boolean> {
    for (let failures = 0; Date.now() < deadline && !signal.aborted; failures++) {
      if (await attempt()) return true;
      await pause(backoffMs(failures, 100, 1000), signal);
    }
    return false;
  }

  private recordMissed(schedule: FileSchedule, tick: number, outcome: string): void {
    for (const event of missedEvents(schedule.job, [tick], false)) this.record(schedule, event, outcome);
  }

  private record({ entry, removed }: FileSchedule, event: RunEvent, outcome: string): void {
    if (!removed) this.ticks.count(outcome, entry.name);
    this.runs.add(event);
    if (outcome === 'confirmed') return;
    this.log.warn('A scheduled message was not published', {
      schedule: entry.name,
      tick: new Date(event.dueAt),
      outcome,
    });
  }
}

import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { toStored } from '../../auth/callers.js';
import { RateLimiter } from '../../auth/rate-limiter.js';
import { Control } from '../../broker/control.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { refuseReserved } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import { Database } from '../../stores/database/database.js';
import type { ScheduleRow } from '../../stores/database/tables.js';
import { foreignDialect } from './cron-dialects.js';
import { FileScheduler } from './file/file-scheduler.js';
import { eventOf, Job } from './job.js';
import { RunLog } from './runs/run-log.js';
import { canRead, requireRead } from './schedule-access.js';
import { ScheduleList } from './schedule-list.js';
import type { AnyState, Cancelled, Definition, Run, Runs, RunsQuery, ScheduleRequest } from './schedule.dto.js';
import { DueScheduler } from './stored/due-scheduler.js';
import { type NewSchedule, ScheduleStore } from './stored/schedule-store.js';
import { definitionOf, jobOf, stateOf } from './stored/stored-schedule.js';
import { firstTick, Timing } from './timing.js';

// Cancelling, pausing or rescheduling waits this long for a publish in progress, so that none follows the response.
const WAIT_FOR_PUBLISH_MS = 3000;
const POLL_INTERVAL_MS = 20;

export interface ScheduleView {
  state: AnyState;
  /** The message's original JSON text. */
  message?: string;
}

function notFound(name: string): Problem {
  return new Problem(
    'schedule-not-found',
    `There is no schedule ${quote(name)}. Create it with PUT /v1/schedules/{name}.`,
  );
}

function taken(name: string): Problem {
  return new Problem('schedule-exists', `There is already a schedule ${quote(name)}. Choose another name.`);
}

/** Retries a change until it returns a value. After `WAIT_FOR_PUBLISH_MS`, the change is forced. */
async function afterPublish<T>(change: (evenIfFiring: boolean) => Promise<T | undefined>): Promise<T> {
  for (const deadline = performance.now() + WAIT_FOR_PUBLISH_MS; ; await pause(POLL_INTERVAL_MS)) {
    const changed = await change(performance.now() > deadline);
    if (changed) return changed;
  }
}

function timesOf(request: ScheduleRequest): Pick<NewSchedule, 'definition' | 'timing' | 'firstTick'> {
  const { cron, timezone = 'UTC', at, displayTimezone, exchange, queue, catchUp } = request;
  if ((cron === undefined) === (at === undefined)) throw Problem.invalid('cron', 'or at must be set, and not both');
  const common: Definition = { exchange, queue, catchUp };
  if (at === undefined) {
    if (displayTimezone !== undefined) throw Problem.invalid('displayTimezone', 'is for "at" only: set "timezone"');
    const timing = Timing.of({ cron, timezone });
    return { definition: { cron, timezone, ...common }, timing: timing.key, firstTick: firstTick(timing) };
  }
  if (request.timezone !== undefined)
    throw Problem.invalid('timezone', 'is for cron only: include the UTC offset in "at" instead');
  const due = new Date(at);
  const definition = { at: due.toISOString(), displayTimezone, ...common };
  return { definition, timing: definition.at, firstTick: due.getTime() };
}

/** The API operations on a single schedule. */
@Injectable()
export class SchedulesService {
  private lastRunAt = 0;

  constructor(
    private readonly database: Database,
    private readonly store: ScheduleStore,
    private readonly scheduler: DueScheduler,
    private readonly file: FileScheduler,
    private readonly list: ScheduleList,
    private readonly runs: RunLog,
    private readonly publishing: PublishService,
    private readonly limiter: RateLimiter,
    private readonly control: Control,
    private readonly log: Log,
  ) {}

  /** @param source the message's original JSON text */
  async save(
    caller: Caller,
    name: string,
    request: ScheduleRequest,
    source: string,
    onlyIfNew = false,
  ): Promise<ScheduleView> {
    caller.require('configure', 'schedule', name);
    if (onlyIfNew && this.file.find(name)) throw taken(name);
    this.requireChangeable(name);
    if ((request.name ?? name) !== name) throw Problem.invalid('name', `must be the name in the path, ${quote(name)}`);
    // With a delay, the run would be recorded as `published` although the message could still be unroutable.
    if (request.message.delayMs !== undefined)
      throw Problem.invalid('message.delayMs', 'cannot be set: choose a later time');
    await this.refuseForeignCron(name, request);
    const [times, job] = [timesOf(request), new Job({ ...request, name, source })];
    this.authorize(caller, job);
    await this.limiter.spend(caller, 1);
    await this.publishing.checkSchema(job.draft(job.runAt(Date.now())).message);
    await this.control.inspect(job.target);
    const schedule = { ...times, name, message: source, savedBy: toStored(caller), paused: request.paused };
    const row = await (onlyIfNew
      ? this.store.create(schedule)
      : afterPublish((evenIfFiring) => this.store.save(schedule, evenIfFiring)));
    if (!row) throw taken(name);
    if (row.due_at) this.scheduler.wakeBy(row.due_at.getTime());
    return { state: stateOf(row), message: source };
  }

  async show(caller: Caller, name: string): Promise<ScheduleView> {
    requireRead(caller, name);
    const fromFile = this.file.find(name);
    if (fromFile) {
      const [state] = await this.list.withLastRuns([fromFile]).catch(() => []);
      return { state: state ?? fromFile.state };
    }
    const row = await this.stored(name);
    const [state] = await this.list.withLastRuns([{ id: row.id, state: stateOf(row) }]);
    return { state: state as AnyState, message: row.message };
  }

  /** Does not need the broker, so it works during an outage and if the target is gone. */
  async setPaused(caller: Caller, name: string, paused: boolean): Promise<ScheduleView> {
    caller.require('configure', 'schedule', name);
    this.requireChangeable(name);
    await afterPublish(async (evenIfFiring) => {
      const row = await this.stored(name);
      if (row.paused === paused) return true;
      // The ticks of a cron schedule that fell in the pause are neither run nor recorded as missed.
      const nextTick = paused || row.once ? undefined : firstTick(Timing.of(definitionOf(row)));
      return this.store.setPaused(row, paused, evenIfFiring, nextTick);
    });
    const view = canRead(caller, name) ? await this.show(caller, name) : { state: stateOf(await this.stored(name)) };
    if (view.state.nextRunAt) this.scheduler.wakeBy(Date.parse(view.state.nextRunAt));
    return view;
  }

  async cancel(caller: Caller, name: string): Promise<Cancelled> {
    caller.require('configure', 'schedule', name);

    // A stored schedule keeps running if the config file later uses the same name, so it must remain cancellable.
    const shadowed = this.file.find(name) && (await this.store.find(name).catch(() => undefined));
    if (!shadowed) this.requireChangeable(name);
    const { once, sent } = await afterPublish(async (evenIfFiring) => {
      const removed = await this.store.remove(name, evenIfFiring);
      if (!removed) await this.stored(name);
      return removed;
    });
    return { name, cancelled: !(once && sent) };
  }

  /** Publishes one extra run now. The schedule's regular runs are not affected. */
  async run(caller: Caller, name: string): Promise<Run> {
    caller.require('configure', 'schedule', name);
    const row = this.file.find(name) ? undefined : await this.stored(name);
    const job = row ? jobOf(row) : (this.file.find(name)?.job as Job);
    this.authorize(caller, job);
    // Count the run before publishing, so that a concurrent cancel cannot report that nothing was published.
    if (row?.once && !(await this.store.countSent(row.id, 1))) throw notFound(name);
    this.lastRunAt = Math.max(Date.now(), this.lastRunAt + 1);
    const run = job.runAt(this.lastRunAt, true);
    const result = await job.publish(this.publishing, run, caller);
    const event = eventOf(run, result);
    const nothingSent = result instanceof Problem ? result.published === 'no' : result.routed === false;
    if (row?.once && nothingSent)
      await this.store
        .countSent(row.id, -1)
        .catch(this.log.onFailure('A manual run published nothing, but its schedule could not be marked as unsent'));
    if (!(result instanceof Problem && result.transient)) await this.runs.addAndWait(event);
    if (result instanceof Problem) throw result;
    const [dueAt, at] = [run.dueAt, event.at].map((ms) => new Date(ms).toISOString()) as [string, string];
    const when = event.status === 'published' ? { publishedAt: at } : { finishedAt: at, detail: event.detail };
    return { dueAt, messageId: run.messageId, status: event.status, attempts: 0, ...when };
  }

  async runsOf(caller: Caller, name: string, query: RunsQuery): Promise<Runs> {
    requireRead(caller, name);
    return this.list.runsOf((this.file.find(name) ?? (await this.stored(name))).id, query);
  }

  /** A schedule that already has such an expression keeps it, so that it can still be edited. */
  private async refuseForeignCron(name: string, { cron = '' }: ScheduleRequest): Promise<void> {
    const foreign = foreignDialect(cron);
    if (foreign === undefined) return;
    const stored = await this.store.find(name);
    if (!stored || definitionOf(stored).cron !== cron) throw Problem.invalid('cron', foreign);
  }

  private authorize(caller: Caller, job: Job): void {
    refuseReserved(job.target.name);
    this.publishing.authorize(caller, [job.draft(job.runAt(Date.now()))]);
  }

  private async stored(name: string): Promise<ScheduleRow> {
    this.database.requireConfigured();
    const row = await this.store.find(name);
    if (!row) throw notFound(name);
    return row;
  }

  private requireChangeable(name: string): void {
    if (this.file.find(name))
      throw new Problem('schedule-read-only', `The schedule ${quote(name)} is in CONFIG_FILE. Change it there.`);
    this.database.requireConfigured();
  }
}

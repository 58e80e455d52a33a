import { Caller } from '../../auth/caller.js';
import { memberSource } from '../../core/input/json-walker.js';
import { runAtOnce } from '../../core/input/steps.js';
import { RUN_HEADER } from '../../core/message/amqp-message.js';
import { type Target, targetOf } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import type { Result } from '../../messaging/publish/dispatcher.js';
import { type Draft, draftOfJson } from '../../messaging/publish/draft.js';
import type { Message } from '../../messaging/publish/message.dto.js';
import type { PublishService } from '../../messaging/publish/publish.service.js';
import { type RunEvent, type RunKey, runLabel } from './runs/run-event.js';

/** Has every scope, because a schedule is either authorized when it is saved or comes from the config file. */
const SCHEDULER = new Caller({ id: 'scheduler', scopes: ['admin'] });

const UNROUTABLE_CODES = ['unroutable', 'queue-not-found', 'exchange-not-found'];

export interface JobParts {
  /** The id under which runs are stored. Without an id, runs are not tracked. */
  id?: string;
  name: string;
  exchange?: string;
  queue?: string;
  message: Message;
  /** The message's original JSON text. */
  source: string;
}

/** What a schedule publishes, and where. */
export class Job {
  readonly target: Target;
  private readonly body: Buffer;

  constructor(private readonly parts: JobParts) {
    this.target = targetOf(parts);
    this.body = memberSource(parts.source, 'body');
    if (parts.message.messageId !== undefined)
      throw Problem.invalid('message.messageId', 'cannot be set: it is generated from the schedule name and the tick');
  }

  /**
   * @param manual whether a caller requested the run. Its message id then gets a suffix, to distinguish it from a tick.
   */
  runAt(dueAt: number, manual = false): RunKey {
    const { id = '', name } = this.parts;
    return { scheduleId: id, dueAt, messageId: `${name}@${new Date(dueAt).toISOString()}${manual ? '-run' : ''}` };
  }

  draft(run: RunKey): Draft {
    const { id, message } = this.parts;
    const timestamp = message.timestamp ?? new Date(run.dueAt).toISOString();
    const fields = { ...message, messageId: run.messageId, timestamp, body: this.body };
    const draft = runAtOnce(draftOfJson(this.target, fields, 'message'));
    const { properties } = draft.message;
    if (id !== undefined) properties.headers = { ...properties.headers, [RUN_HEADER]: runLabel(run) };
    return draft;
  }

  /** Never throws. */
  async publish(publishing: PublishService, run: RunKey, caller = SCHEDULER): Promise<Result> {
    try {
      const [result] = await publishing.publish(caller, this.target, [this.draft(run)]);
      return result as Result;
    } catch (error) {
      return Problem.from(error).withPublished('no');
    }
  }
}

/** Returns the history event for a publish that will not be retried. */
export function eventOf(run: RunKey, result: Result): RunEvent {
  const at = Date.now();
  if (result instanceof Problem)
    return {
      ...run,
      at,
      status: UNROUTABLE_CODES.includes(result.code) ? 'unroutable' : 'failed',
      detail: result.message,
    };
  if (result.routed === false)
    return { ...run, at, status: 'unroutable', detail: 'No queue is bound to receive the message.' };
  return { ...run, at, status: 'published' };
}

/** @param truncated whether more ticks were missed after the listed ones */
export function missedEvents(job: Job, ticks: number[], truncated: boolean): RunEvent[] {
  const detail = 'No replica could publish the message in time.';
  return ticks.map((tick, index) => ({
    ...job.runAt(tick),
    at: Date.now(),
    status: 'missed',
    detail:
      truncated && index === ticks.length - 1
        ? `${detail} The ticks between this and the next run were missed too.`
        : detail,
  }));
}

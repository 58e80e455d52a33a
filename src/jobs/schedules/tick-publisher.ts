import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { backoffMs } from '../../core/lifecycle/waiting.js';
import { Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Result } from '../../messaging/publish/dispatcher.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import { Job } from './job.js';
import { RunKey } from './runs/run-event.js';

// Every attempt sends another copy to the exchange's other queues, so the attempts are limited. With exponential
// backoff, they take about two minutes.
const MAX_NACKS_BY_EXCHANGE = 8;
const FIRST_RETRY_MS = 500;
const MAX_RETRY_MS = 30_000;

export interface TickState {
  /** The `failures` of the previous attempt's retry, or 0 for the first attempt. */
  failures: number;
  /** How long ago the tick was due. */
  lateMs: number;
  /** Set if the schedule was cancelled. A nack is then final. */
  cancelled?: boolean;
}

export interface Attempt {
  result: Result;
  /** Absent if the result is final. */
  retry?: { retryInMs: number; failures: number };
}

/** Publishes one tick, and decides whether to retry it. Config-file schedules and stored schedules both use it. */
@Injectable()
export class TickPublisher {
  constructor(
    private readonly publishing: PublishService,
    private readonly inspector: QueueInspector,
  ) {}

  /** Never throws. */
  async publish(job: Job, run: RunKey, state: TickState, caller?: Caller): Promise<Attempt> {
    const sent = await job.publish(this.publishing, run, caller);
    const result = (hasCode(sent, 'queue-not-found') && (await this.inspector.outageOf(job.target.name))) || sent;
    return { result, retry: result instanceof Problem ? retryAfter(result, job.target, state) : undefined };
  }
}

function retryAfter(problem: Problem, target: Target, { failures, lateMs, cancelled }: TickState): Attempt['retry'] {
  if (problem.code === 'broker-rejected') {
    if (cancelled || (target.kind === 'exchange' && failures >= MAX_NACKS_BY_EXCHANGE)) return undefined;
    return { retryInMs: backoffMs(failures, FIRST_RETRY_MS, MAX_RETRY_MS), failures: failures + 1 };
  }
  if (!problem.transient) return undefined;
  // Many schedules can wait for the same slow target or rate limit, so the retry interval grows with the lateness.
  const waitMs = Math.max(FIRST_RETRY_MS, problem.status === 429 ? lateMs / 4 : 0);
  // Only nacks are counted. Any other failure just marks the schedule as failing.
  return { retryInMs: backoffMs(0, waitMs, MAX_RETRY_MS), failures: Math.max(1, failures) };
}

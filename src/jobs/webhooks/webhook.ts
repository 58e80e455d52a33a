import { setMaxListeners } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type { Consumers } from '../../broker/consuming/consumers.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { runInSlices } from '../../core/input/steps.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import type { Log } from '../../core/logging/log.js';
import { attemptOf } from '../../core/message/amqp-message.js';
import { toBuffer } from '../../core/message/text.js';
import { deliverySteps } from '../../core/message/to-delivery.js';
import type { Progress } from '../../messaging/consume/progress.js';
import { MAX_DELAY_MS } from '../../messaging/delay/ladder.js';
import type { Traffic } from '../../metrics/traffic.js';
import type { Tracing } from '../../operations/tracing/tracing.js';
import { defaultDelayMs, type Retrier } from '../retry/retrier.js';
import { Breaker } from './breaker.js';
import { FailureClassifier } from './failure-classifier.js';
import { type CallResult, post } from './post.js';
import { signatureHeaders, stampWebhookId } from './signature.js';
import type { WebhookPlan } from './webhook-plan.js';
import type { WebhookOutcome, WebhookResult, WebhookState } from './webhook.dto.js';

export interface WebhookParts {
  consumers: Consumers;
  progress: Progress;
  retrier: Retrier;
  traffic: Traffic;
  tracing: Tracing;
  log: Log;
  /** Aborts when the application closes. */
  closed: AbortSignal;
  count(outcome: WebhookOutcome): void;
}

/** Pushes one queue's messages to one URL. */
export class Webhook {
  readonly breaker = new Breaker();
  private readonly classifier = new FailureClassifier();
  private readonly stopped = new AbortController();
  /** Why the queue cannot be consumed. Undefined while the consumer is working. */
  private consumeFailure: string | undefined = 'Not connected yet.';
  private inFlight = 0;
  private lastDetail?: string;
  private lastResult?: WebhookResult;

  constructor(
    public plan: WebhookPlan,
    private readonly parts: WebhookParts,
  ) {
    setMaxListeners(0, this.stopped.signal);
  }

  get state(): WebhookState {
    const { plan, consumeFailure, inFlight, lastResult, breaker } = this;
    const state = consumeFailure ? 'waiting' : breaker.paused ? 'paused' : 'running';
    const nextProbeAt = breaker.nextProbeAt === undefined ? undefined : new Date(breaker.nextProbeAt).toISOString();
    return {
      name: plan.name,
      queue: plan.queue,
      target: new URL(plan.url).origin,
      state,
      detail: consumeFailure ?? (breaker.paused ? this.lastDetail : undefined),
      inFlight,
      lastResult,
      nextProbeAt,
    };
  }

  /** Resolves when the webhook has stopped. */
  async run(): Promise<void> {
    const { queue, concurrency } = this.plan;
    const traffic = this.parts.traffic.queue(queue);
    traffic.users++;
    await this.parts.consumers.keepWorking({
      queue,
      prefetch: concurrency,
      signal: this.stopped.signal,
      handle: (delivery) => this.deliver(delivery),
      onState: (problem) => (this.consumeFailure = problem?.message),
    });
    traffic.users--;
  }

  /** Stops consuming. Calls in progress still finish, and their messages are settled. */
  stop(): void {
    this.stopped.abort();
  }

  /** Applies a new plan. Returns false, and changes nothing, if the plan needs a new consumer. */
  changeTo(plan: WebhookPlan): boolean {
    if (plan.queue !== this.plan.queue || plan.concurrency !== this.plan.concurrency) return false;
    if (!isDeepStrictEqual(plan, this.plan)) this.breaker.probeNow();
    this.plan = plan;
    return true;
  }

  private async deliver(delivery: Delivery): Promise<void> {
    const permit = await this.breaker.acquire(() => delivery.pending, this.stopped.signal);
    if (!permit) return;
    this.parts.progress.begin(delivery);
    const id = stampWebhookId(delivery.message);
    const result = await this.send(id, delivery);
    const { detail, retryAfterMs } = result;
    const { health, isTargetFault } = this.classifier.classify(id, result, permit.probe);
    const wasPaused = this.breaker.paused;
    this.lastDetail = detail;
    this.breaker.record(health, permit.probe, retryAfterMs);
    if (wasPaused !== this.breaker.paused) {
      const message = wasPaused ? 'A webhook’s target has recovered' : 'A webhook is paused because its target is down';
      this.parts.log.warn(message, { webhook: this.plan.name, detail });
    }
    const outcome = await this.settle(delivery, result, isTargetFault);
    if (!outcome) return;
    this.lastResult = { at: new Date().toISOString(), outcome, detail };
    this.parts.count(outcome);
  }

  private async send(id: string, { message }: Delivery): Promise<CallResult> {
    const { url, ca, secrets, timeoutMs, queue, headers: fixed } = this.plan;
    const span = this.parts.tracing.spans?.beginCall(message, queue, this.plan.name);
    const body = toBuffer(await runInSlices(deliverySteps(message, false)));
    const headers = { ...span?.headers, ...fixed, ...signatureHeaders(secrets, id, body) };
    this.inFlight++;
    const result = await post({ url, ca, headers, body, timeoutMs, signal: this.parts.closed });
    this.inFlight--;
    span?.end(result.status);
    if (result.sent) this.parts.traffic.queue(queue).delivered.webhook++;
    return result;
  }

  /** The last entry of `retryDelaysMs` also applies to all later attempts. */
  private delayAfter(attempt: number): number {
    const { retryDelaysMs: schedule = [] } = this.plan;
    return schedule[attempt - 1] ?? schedule.at(-1) ?? defaultDelayMs(attempt);
  }

  private async settle(
    delivery: Delivery,
    result: CallResult,
    isTargetFault: boolean,
  ): Promise<WebhookOutcome | undefined> {
    const { retrier, traffic } = this.parts;
    const { signal } = this.stopped;
    const { status = 0, retryAfterMs = 0, detail: reason } = result;
    if (status >= 200 && status < 300) {
      delivery.settle('ack');
      traffic.queue(this.plan.queue).settled.ack++;
      return 'delivered';
    }
    const delayMs = Math.min(
      MAX_DELAY_MS,
      Math.max(retryAfterMs, isTargetFault ? defaultDelayMs(1) : this.delayAfter(attemptOf(delivery.message))),
    );
    // A requeue would post the message again immediately, so hold it until the broker accepts the copy for the retry.
    for (let failures = 0; delivery.pending; failures++) {
      try {
        if (!isTargetFault)
          return await retrier.retry(delivery, { delayMs, maxAttempts: this.plan.maxAttempts, reason });
        await retrier.postpone(delivery, delayMs, reason);
        return 'postponed';
      } catch (error) {
        // Headers from another AMQP client can be too large to copy, and a webhook has no caller to report that to.
        if (hasCode(error, 'invalid-request') && (await retrier.deadLetterWithoutHeaders(delivery, reason)))
          return 'dead';
        this.parts.log.failure('A webhook cannot retry a message yet', error, { webhook: this.plan.name });
        if (signal.aborted) break;
        await pause(backoffMs(failures, 200, 10_000), signal);
      }
    }
    return undefined;
  }
}

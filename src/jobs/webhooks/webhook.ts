import { setMaxListeners } from 'node:events';
import { isDeepStrictEqual } from 'node:util';
import type { Consumers } from '../../broker/consuming/consumers.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import type { Budget } from '../../core/limits/budget.js';
import type { Log } from '../../core/logging/log.js';
import { attemptOf } from '../../core/message/amqp-message.js';
import type { Progress } from '../../messaging/consume/progress.js';
import type { Feeds } from '../../messaging/consume/supply/feeds.js';
import { MAX_DELAY_MS } from '../../messaging/delay/ladder.js';
import type { Traffic } from '../../metrics/traffic.js';
import type { Tracing } from '../../operations/tracing/tracing.js';
import { defaultDelayMs, type Retrier } from '../retry/retrier.js';
import { Breaker } from './breaker.js';
import { FailureClassifier } from './failure-classifier.js';
import { payloadOf } from './payload.js';
import { type CallResult, post } from './post.js';
import { signatureHeaders, stampWebhookId } from './signature.js';
import type { WebhookPlan } from './webhook-plan.js';
import type { WebhookOutcome, WebhookResult, WebhookState } from './webhook.dto.js';

export interface WebhookParts {
  consumers: Consumers;
  feeds: Feeds;
  budget: Budget;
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
    const queueDetail = this.parts.feeds.supply.isPaused(plan.queue) ? 'The queue is paused.' : undefined;
    const state = (consumeFailure ?? queueDetail) ? 'waiting' : breaker.paused ? 'paused' : 'running';
    const nextProbeAt = breaker.nextProbeAt === undefined ? undefined : new Date(breaker.nextProbeAt).toISOString();
    return {
      name: plan.name,
      queue: plan.queue,
      target: new URL(plan.url).origin,
      state,
      detail: consumeFailure ?? queueDetail ?? (breaker.paused ? this.lastDetail : undefined),
      inFlight,
      lastResult,
      nextProbeAt,
    };
  }

  /** Resolves when the webhook has stopped. */
  async run(): Promise<void> {
    const { queue, concurrency: prefetch } = this.plan;
    const { consumers, feeds, budget } = this.parts;
    const { signal } = this.stopped;
    const traffic = this.parts.traffic.queue(queue);
    traffic.users++;
    await consumers.keepWorking({
      queue,
      prefetch,
      signal,
      feed: (onDelivery, onStarted) =>
        feeds.create({ queue, prefetch, budget, account: GATEWAY_ACCOUNT, onDelivery, onStarted }).run(signal),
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
    let permit = await this.acquire(delivery, this.breaker.paused);
    if (permit) this.parts.progress.begin(delivery);
    while (permit && (await this.call(delivery, permit)) === 'postponed' && delivery.pending)
      permit = await this.acquire(delivery, true);
  }

  /** @param hasWaited whether the queue's pause and rate must be checked again, because the delivery is not fresh */
  private async acquire(delivery: Delivery, hasWaited: boolean): Promise<{ probe: boolean } | undefined> {
    const { signal } = this.stopped;
    const permit = await this.breaker.acquire(() => delivery.pending, signal);
    if (!permit || !hasWaited) return permit;
    const { supply } = this.parts.feeds;
    // A look-ahead takes a message back at no cost, and cannot close while the message is out.
    const returns = delivery.channel.keepsOrderIn === 'look-ahead' && supply.isPaused(this.plan.queue);
    if (!returns) await supply.waitForPermit(this.plan.queue, signal);
    if (!returns && delivery.pending && !signal.aborted) return permit;
    this.breaker.release(permit.probe);
    return undefined;
  }

  private async call(delivery: Delivery, permit: { probe: boolean }): Promise<WebhookOutcome | undefined> {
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
    if (!outcome) return undefined;
    this.lastResult = { at: new Date().toISOString(), outcome, detail };
    this.parts.count(outcome);
    return outcome;
  }

  private async send(id: string, { message }: Delivery): Promise<CallResult> {
    const { url, ca, secrets, timeoutMs, queue, payload, headers: fixed } = this.plan;
    const span = this.parts.tracing.spans?.beginCall(message, queue, this.plan.name);
    const { body, headers: described } = await payloadOf(message, payload);
    const headers = { ...span?.headers, ...fixed, ...described, ...signatureHeaders(secrets, id, body) };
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
    // On this queue a postponement would be a requeue, and an outage would use up the delivery limit. The webhook keeps
    // the message instead.
    if (isTargetFault && delivery.channel.keepsOrderIn === 'queue')
      return pause(delayMs, signal).then(() => 'postponed');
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

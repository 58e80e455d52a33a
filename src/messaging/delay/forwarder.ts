import { Injectable } from '@nestjs/common';
import pLimit, { type LimitFunction } from 'p-limit';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { brokerUnavailable, hasCode, stopsAllPublishing } from '../../broker/dialect/broker-errors.js';
import { slowTargetOf } from '../../broker/dialect/slow-target.js';
import { nameOf, notKeepingUp, targetOf } from '../../broker/publishing/lane-target.js';
import { STALL_MS } from '../../broker/publishing/lane.js';
import { Publisher, type Verdict } from '../../broker/publishing/publisher.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { Settings } from '../../core/config/settings.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Slots } from '../../core/limits/slots.js';
import { Log } from '../../core/logging/log.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import { Tracing } from '../../operations/tracing/tracing.js';
import { type DelayedMessage, packAsUndeliverable, packForLadder } from './delayed-message.js';
import { LadderBuilder } from './ladder-builder.js';

export const DUE_OUTCOMES = ['delivered', 'postponed', 'undeliverable', 'dropped', 'early'] as const;
export type DueOutcome = (typeof DUE_OUTCOMES)[number];

export const MAX_CONCURRENT_FORWARDS = 500;
// The wait starts at one second and doubles, so a full target has about 15 minutes to accept the message.
const MAX_REFUSALS = 10;
const MAX_THROTTLED_WAIT_MS = 60_000;

/**
 * Decides how long to delay a message again when its target is slow, full or has no leader, so that the message does
 * not block other targets. Returns undefined if the message must not be retried.
 */
function postponement(
  { message, refusals }: DelayedMessage,
  verdict: Verdict,
): { waitMs: number; refusals: number } | undefined {
  const slow = slowTargetOf(verdict);
  // Nothing was published, so retries are unlimited. The wait grows with the time that the target has been slow.
  if (slow)
    return {
      waitMs: Math.round(Math.min(1000 + (performance.now() - slow.since) / 4, MAX_THROTTLED_WAIT_MS)),
      refusals,
    };
  // Timeouts need no retry limit, because the publisher lets only a few messages time out on a stalled target.
  if (hasCode(verdict, 'confirm-timeout')) return { waitMs: 1000, refusals };
  // Each attempt may send another copy to an exchange's other queues. An exchange therefore gets only one retry, which
  // is enough for a leader election.
  const maxRefusals = message.exchange === '' ? MAX_REFUSALS : 1;
  if (!(verdict instanceof Problem && verdict.transient && refusals < maxRefusals)) return undefined;
  return { waitMs: 1000 * 2 ** refusals, refusals: refusals + 1 };
}

/**
 * Publishes the messages that leave the delay queues. A method returns undefined or false if the caller must not ack
 * the delivery.
 */
@Injectable()
export class Forwarder {
  private readonly limiter: LimitFunction;
  private readonly byTarget: Slots;

  constructor(
    private readonly inspector: QueueInspector,
    private readonly publisher: Publisher,
    private readonly builder: LadderBuilder,
    private readonly drain: Drain,
    private readonly log: Log,
    private readonly tracing: Tracing,
    settings: Settings,
  ) {
    // A burst of due messages must leave most of the in-flight budget to callers.
    const concurrency = Math.min(MAX_CONCURRENT_FORWARDS, Math.ceil(settings.MAX_IN_FLIGHT / 4));
    this.limiter = pLimit(concurrency);
    // Publishes to a stalled target keep their slots until they time out, so one target may use only half of the slots.
    this.byTarget = new Slots(concurrency, Math.ceil(concurrency / 2));
  }

  toTarget(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    return this.limiter(() => this.forward(delayed, delivery));
  }

  /** Puts an early message back on the ladder, and returns whether that succeeded. */
  toLadder(delayed: DelayedMessage, dueAt: number, delivery: Delivery): Promise<boolean> {
    return this.limiter(() => this.copy(() => packForLadder(delayed, dueAt, Date.now()), delivery, 'early'));
  }

  private async forward(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    const endSpan = this.tracing.spans?.beginSend(delayed.message);
    const sent = await this.publishWithRetry(() => delayed.message, delivery);
    endSpan?.(sent ?? brokerUnavailable('It stays due'));
    const { exchange, routingKey } = delayed.message;
    const outage = sent === 'unroutable' && exchange === '' ? await this.inspector.outageOf(routingKey) : undefined;
    const verdict = outage ?? sent;
    if (verdict === undefined || verdict === 'routed') return verdict && 'delivered';
    if (verdict === 'unroutable' && !delayed.mandatory) return 'dropped';
    const postpone = postponement(delayed, verdict);
    const reason = verdict instanceof Problem ? verdict.code : verdict;
    const copy = (now = Date.now()): Outgoing =>
      postpone
        ? packForLadder({ ...delayed, refusals: postpone.refusals }, now + postpone.waitMs, now)
        : packAsUndeliverable(delayed, reason);
    if (!(await this.copy(copy, delivery, reason))) return undefined;
    return postpone ? 'postponed' : 'undeliverable';
  }

  /** Publishes a copy to one of the delay queues, and returns whether that succeeded. */
  private async copy(message: () => Outgoing, delivery: Delivery, reason: string): Promise<boolean> {
    if ((await this.publishWithRetry(message, delivery)) === 'routed') return true;
    if (this.drain.started || !delivery.pending) return false;
    this.log.warnRateLimited('A due message could not be delivered or moved to another delay queue, so it stays due', {
      reason,
    });
    await pause(1000, this.drain.signal);
    await this.builder.tryRebuild();
    return false;
  }

  private async publish(message: Outgoing): Promise<Verdict> {
    const target = targetOf(message);
    let sent: Promise<Verdict> | undefined;
    const send = (): Promise<Verdict> => {
      sent = this.publisher.publish(message);
      return sent;
    };
    const timeout = { ms: STALL_MS, error: () => notKeepingUp(target) };
    return this.byTarget.run(nameOf(target), send, { timeout }).catch((error: unknown) => sent ?? Problem.from(error));
  }

  /** Retries while a failure affects all publishing. Returns undefined if the delivery is lost or shutdown begins. */
  private async publishWithRetry(message: () => Outgoing, delivery: Delivery): Promise<Verdict | undefined> {
    for (let failures = 0; delivery.pending && !this.drain.started; failures++) {
      const verdict = await this.publish(message());
      if (!stopsAllPublishing(verdict)) return verdict;
      await pause(backoffMs(failures, 50, 1000), this.drain.signal);
    }
    return undefined;
  }
}

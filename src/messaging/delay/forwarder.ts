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
// With a wait that doubles from one second, a full target gets about a quarter of an hour to make room.
const MAX_REFUSALS = 10;
const LONGEST_THROTTLED_WAIT_MS = 60_000;

/** A message whose target is slow, full or without a leader waits again, so that it does not hold up other targets. */
function postponement(
  { message, refusals }: DelayedMessage,
  verdict: Verdict,
): { waitMs: number; refusals: number } | undefined {
  const slow = slowTargetOf(verdict);
  // Nothing was published, so this can go on for as long as it takes. The longer that is, the less often it is tried.
  if (slow)
    return {
      waitMs: Math.round(Math.min(1000 + (performance.now() - slow.since) / 4, LONGEST_THROTTLED_WAIT_MS)),
      refusals,
    };
  // The publisher lets only a few messages time out on a stalled target.
  if (hasCode(verdict, 'confirm-timeout')) return { waitMs: 1000, refusals };
  // An exchange's other queues may get a copy at every try, so it gets just the one that an election needs.
  const maxRefusals = message.exchange === '' ? MAX_REFUSALS : 1;
  if (!(verdict instanceof Problem && verdict.transient && refusals < maxRefusals)) return undefined;
  return { waitMs: 1000 * 2 ** refusals, refusals: refusals + 1 };
}

/** Publishes what comes out of the delay queues. Each method gives nothing if the message must stay where it is. */
@Injectable()
export class Forwarder {
  private readonly turns: LimitFunction;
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
    // A burst that comes due must leave most of the budget to callers.
    const atOnce = Math.min(MAX_CONCURRENT_FORWARDS, Math.ceil(settings.MAX_IN_FLIGHT / 4));
    this.turns = pLimit(atOnce);
    // A target that stalls keeps its unconfirmed messages until they time out, and must leave turns for the others.
    this.byTarget = new Slots(atOnce, Math.ceil(atOnce / 2));
  }

  toTarget(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    return this.turns(() => this.forward(delayed, delivery));
  }

  /** Returns whether the ladder has it again. */
  toLadder(delayed: DelayedMessage, dueAt: number, delivery: Delivery): Promise<boolean> {
    return this.turns(() => this.copy(() => packForLadder(delayed, dueAt, Date.now()), delivery, 'early'));
  }

  private async forward(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    const endSpan = this.tracing.spans?.beginSend(delayed.message);
    const sent = await this.publishPatiently(() => delayed.message, delivery);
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

  /** Puts a copy in one of the delay queues, and returns whether that worked. */
  private async copy(message: () => Outgoing, delivery: Delivery, reason: string): Promise<boolean> {
    if ((await this.publishPatiently(message, delivery)) === 'routed') return true;
    if (this.drain.started || !delivery.pending) return false;
    this.log.warnRateLimited('A due message could be neither delivered nor set aside, and stays due', { reason });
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

  /** Waits out trouble that stops every publish alike. Gives nothing if the delivery is lost or shutdown begins. */
  private async publishPatiently(message: () => Outgoing, delivery: Delivery): Promise<Verdict | undefined> {
    for (let failures = 0; delivery.pending && !this.drain.started; failures++) {
      const verdict = await this.publish(message());
      if (!stopsAllPublishing(verdict)) return verdict;
      await pause(backoffMs(failures, 50, 1000), this.drain.signal);
    }
    return undefined;
  }
}

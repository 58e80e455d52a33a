import { Injectable } from '@nestjs/common';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { failedDeliveries } from '../../broker/dialect/delivery-counts.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { Peers } from '../../broker/replicas/peers.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Log } from '../../core/logging/log.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import { dueTimeOf, packForLadder, unpack } from './delayed-message.js';
import { LadderBuilder } from './ladder-builder.js';
import { levelName, LEVELS_ASCENDING, UNDELIVERABLE, waitOf } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';
import { stateWhenUnheld } from './state-when-unheld.js';
import { UndeliverableUpkeep } from './undeliverable-upkeep.js';

const CANARY = 'hopgate.delay.canary';
const CANARY_EXPIRED = 'delay-canary-expired';
const CANARY_INTERVAL_MS = 1000;
const POLICIES_INTERVAL_MS = 5000;
const TICK_MS = 100;
const MIN_PAUSE_MS = 750;
const MAX_PAUSE_MS = 30_000;
// The canary needs this head start to expire before the other queues, because each quorum queue checks its expiry on
// its own five-second timer.
const HEAD_START_MS = 10_000;
// This is half of the delivery limit that RabbitMQ 4 applies to a level.
const MAX_REQUEUES = 10;
const WAIT_FOR_PEERS_MS = 100;

/** The delay queues that have no consumer, each with the time that a message can stay at its head. */
const UNCONSUMED_QUEUES = new Map([
  ...LEVELS_ASCENDING.map((level) => [levelName(level), waitOf(level)] as const),
  [UNDELIVERABLE, 3_600_000],
]);

/**
 * Keeps the delay queues from expiring. An `expires` policy deletes a quorum queue that is not read, together with its
 * messages, and only a get or a consumer counts as reading. This class therefore periodically takes the first message
 * of each level and requeues it.
 *
 * Each read adds entries to the queue's log, so reads are as infrequent as is safe. A canary queue that is never read
 * shows which interval is safe: no expiry time can be much shorter than the canary's age.
 */
@Injectable()
export class DelayUpkeep {
  private canarySince?: number;
  private wantsCanary = false;
  private touchedAt = -Infinity;
  private readonly skipUntil = new Map<string, number>();

  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly publisher: Publisher,
    private readonly builder: LadderBuilder,
    private readonly undeliverable: UndeliverableUpkeep,
    private readonly risks: PolicyRisks,
    private readonly peers: Peers,
    private readonly drain: Drain,
    private readonly log: Log,
    private readonly background: Background,
  ) {
    broker.control.onChange(() => (this.canarySince = undefined));
    // The first replica to see the expiry declares the canary again, so the other replicas must be notified.
    peers.on<number>(CANARY_EXPIRED, (livedMs) => this.noteExpiry(livedMs));
  }

  start(): void {
    const every = (ms: number, name: string, task: () => unknown): void =>
      this.background.every(ms, name, () => this.broker.ready && task(), this.drain.signal);
    every(CANARY_INTERVAL_MS, 'watch the canary queue', () => this.watchCanary());
    void this.risks.readPolicies();
    every(POLICIES_INTERVAL_MS, 'read the policies of the delay queues', () => this.risks.readPolicies());
    every(
      TICK_MS,
      'keep the delay queues from expiring',
      () => performance.now() - this.touchedAt >= this.pauseMs && this.touchAll(),
    );
  }

  private get canaryAge(): number {
    return this.canarySince === undefined ? 0 : performance.now() - this.canarySince;
  }

  private get pauseMs(): number {
    const byCanaryAge = Math.min(Math.max(this.canaryAge / 8, MIN_PAUSE_MS), MAX_PAUSE_MS);
    return Math.min(byCanaryAge, this.risks.expiresMs / 4);
  }

  /** Neither declaring a quorum queue nor asking for its depth counts as reading it. */
  private async declareCanary(): Promise<void> {
    this.wantsCanary = false;
    const declaration = { durable: true, arguments: { 'x-queue-type': 'quorum' } };
    await this.control.runShared((declarations) => declarations.declareQueue(CANARY, declaration));
    this.canarySince = performance.now();
  }

  private async watchCanary(): Promise<void> {
    // The canary is declared only after the whole ladder, so that under a queue limit it cannot displace a level.
    if (this.canarySince === undefined) return this.wantsCanary ? this.declareCanary() : undefined;
    try {
      await this.control.inspectQueue(CANARY);
    } catch (error) {
      if (!hasCode(error, 'queue-not-found')) throw error;
      void this.peers.announce(CANARY_EXPIRED, this.canaryAge);
      this.noteExpiry(this.canaryAge);
    }
  }

  private noteExpiry(livedMs: number): void {
    this.canarySince = undefined;
    this.risks.noteSymptom('expires', `The unused queue ${CANARY} was deleted`, 2 * livedMs);
  }

  private async touchAll(): Promise<void> {
    this.touchedAt = performance.now();
    const missing: string[] = [];
    let failure: unknown;
    for (const [queue, maxStayMs] of UNCONSUMED_QUEUES) {
      if (this.drain.started) return;
      if ((this.skipUntil.get(queue) ?? 0) > performance.now() && !this.risks.has('expires')) continue;
      try {
        await this.touch(queue, maxStayMs);
      } catch (error) {
        if (!this.broker.ready) return;
        if (hasCode(error, 'queue-not-found')) missing.push(queue);
        else failure ??= error;
      }
    }
    if (failure) this.log.failure('A delay queue could not be read, so an expires policy could delete it', failure);
    if (missing.length > 0) {
      await this.builder.rebuild();
      this.log.warn(
        'Delay queues were deleted or had expired, with any messages in them, and have been declared again',
        {
          missing,
        },
      );
    }
    // `watchCanary` declares the canary, because a declaration can take longer than the levels may stay unread.
    this.wantsCanary = this.canarySince === undefined;
  }

  private async touch(queue: string, maxStayMs: number): Promise<void> {
    // Used for a queue whose first message cannot be replaced with a copy. The queue is skipped until that message
    // should have left, or until the canary reveals an `expires` policy. The canary can do so only with a head start.
    const skipForNow = (): void => {
      const skipMs = this.canaryAge < HEAD_START_MS ? HEAD_START_MS : maxStayMs;
      this.skipUntil.set(queue, performance.now() + skipMs);
    };
    const state = await stateWhenUnheld(this.control, queue, performance.now() + WAIT_FOR_PEERS_MS);
    if (queue === UNDELIVERABLE && state.ready + state.consumers > 0)
      return this.undeliverable.touch(state, skipForNow);
    await this.control.withHead(queue, (head, crowded) => this.moveIfNeeded(head, crowded, skipForNow));
  }

  /**
   * Replaces the first message with a copy if a requeue is unsafe, and returns whether it did. There are two cases.
   * Each requeue counts towards the message's delivery limit. Also, if another replica holds an earlier message, this
   * message could be requeued ahead of it and keep it from expiring on time.
   */
  private async moveIfNeeded(head: Incoming, crowded: boolean, onImmovable: () => void): Promise<boolean> {
    const [delayed, dueAt] = [unpack(head), dueTimeOf(head)];
    if (!delayed || dueAt === undefined) {
      onImmovable();
      return false;
    }
    if (!crowded && failedDeliveries(head) < MAX_REQUEUES) return false;
    const verdict = await this.publisher.publish(packForLadder(delayed, dueAt, Date.now()));
    if (verdict instanceof Problem) throw verdict;
    return verdict === 'routed';
  }
}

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
import { levelName, LEVELS_UP, UNDELIVERABLE, waitOf } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';
import { stateWhenUnheld } from './state-when-unheld.js';
import { UndeliverableUpkeep } from './undeliverable-upkeep.js';

const CANARY = 'hopgate.delay.canary';
const CANARY_EXPIRED = 'delay-canary-expired';
const CANARY_EVERY_MS = 1000;
const POLICIES_EVERY_MS = 5000;
const TICK_MS = 100;
const SHORTEST_PAUSE_MS = 750;
const LONGEST_PAUSE_MS = 30_000;
// A quorum queue checks its expiry every five seconds, each at a moment of its own.
const HEAD_START_MS = 10_000;
// Half of the delivery limit that RabbitMQ 4 gives a level.
const MAX_RETURNS = 10;
const WAIT_FOR_OTHERS_MS = 100;

/** Each queue that has no consumer, with how long a message can stay at its head. */
const KEPT = new Map([
  ...LEVELS_UP.map((level) => [levelName(level), waitOf(level)] as const),
  [UNDELIVERABLE, 3_600_000],
]);

/**
 * An `expires` policy deletes a quorum queue that nobody reads, with all that waits in it, and only a get or a consumer
 * counts as reading. So this takes the head of each level now and then, and puts it back.
 *
 * Each time costs the queue's log some entries, so it is done as seldom as is safe. A canary queue that is never read
 * shows that: no expiry can be much shorter than the time for which it has lived.
 */
@Injectable()
export class DelayUpkeep {
  private canarySince?: number;
  private wantsCanary = false;
  private usedAt = -Infinity;
  private readonly leftAloneUntil = new Map<string, number>();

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
    // Whoever sees it first declares it again, so the others would never know.
    peers.on<number>(CANARY_EXPIRED, (livedMs) => this.noteExpiry(livedMs));
  }

  start(): void {
    const every = (ms: number, name: string, task: () => unknown): void =>
      this.background.every(ms, name, () => this.broker.ready && task(), this.drain.signal);
    every(CANARY_EVERY_MS, 'watch the canary queue', () => this.watchCanary());
    every(POLICIES_EVERY_MS, 'read the policies of the delay queues', () => this.risks.readPolicies());
    every(
      TICK_MS,
      'keep the delay queues from expiring',
      () => performance.now() - this.usedAt >= this.pauseMs && this.useAll(),
    );
  }

  private get canaryAge(): number {
    return this.canarySince === undefined ? 0 : performance.now() - this.canarySince;
  }

  private get pauseMs(): number {
    const blind = Math.min(Math.max(this.canaryAge / 8, SHORTEST_PAUSE_MS), LONGEST_PAUSE_MS);
    return Math.min(blind, this.risks.expiresMs / 4);
  }

  /** Neither declaring a quorum queue nor asking for its depth counts as reading it. */
  private async declareCanary(): Promise<void> {
    this.wantsCanary = false;
    const declaration = { durable: true, arguments: { 'x-queue-type': 'quorum' } };
    await this.control.runShared((declarations) => declarations.declareQueue(CANARY, declaration));
    this.canarySince = performance.now();
  }

  private async watchCanary(): Promise<void> {
    // Only once the ladder is whole, so that at a limit on queues it takes no room that the ladder needs.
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

  private async useAll(): Promise<void> {
    this.usedAt = performance.now();
    const missing: string[] = [];
    let failure: unknown;
    for (const [queue, longestStayMs] of KEPT) {
      if (this.drain.started) return;
      if ((this.leftAloneUntil.get(queue) ?? 0) > performance.now() && !this.risks.has('expires')) continue;
      try {
        await this.use(queue, longestStayMs);
      } catch (error) {
        if (!this.broker.ready) return;
        if (hasCode(error, 'queue-not-found')) missing.push(queue);
        else failure ??= error;
      }
    }
    if (failure) this.log.failure('A delay queue could not be read, so an expires policy could delete it', failure);
    if (missing.length > 0) {
      await this.builder.rebuild();
      this.log.warn('Delay queues were deleted or had expired, with any messages in them, and are declared again', {
        missing,
      });
    }
    // Not declared here, since a declaration can take longer than the levels may go unread.
    this.wantsCanary = this.canarySince === undefined;
  }

  private async use(queue: string, longestStayMs: number): Promise<void> {
    // For a queue whose head cannot be moved. It is left until the canary warns, which takes a head start.
    const leaveAlone = (): void => {
      const restMs = this.canaryAge < HEAD_START_MS ? HEAD_START_MS : longestStayMs;
      this.leftAloneUntil.set(queue, performance.now() + restMs);
    };
    const state = await stateWhenUnheld(this.control, queue, performance.now() + WAIT_FOR_OTHERS_MS);
    if (queue === UNDELIVERABLE && state.ready + state.consumers > 0) return this.undeliverable.use(state, leaveAlone);
    await this.control.withHead(queue, (head, crowded) => this.moveIfNeeded(head, crowded, leaveAlone));
  }

  /**
   * Returns whether a copy has taken the message's place. Going back spends its delivery limit. And if another replica
   * holds the message before it, this one could go back first, and keep that from expiring in time.
   */
  private async moveIfNeeded(head: Incoming, crowded: boolean, onImmovable: () => void): Promise<boolean> {
    const [delayed, dueAt] = [unpack(head), dueTimeOf(head)];
    if (!delayed || dueAt === undefined) {
      onImmovable();
      return false;
    }
    if (!crowded && failedDeliveries(head) < MAX_RETURNS) return false;
    const verdict = await this.publisher.publish(packForLadder(delayed, dueAt, Date.now()));
    if (verdict instanceof Problem) throw verdict;
    return verdict === 'routed';
  }
}

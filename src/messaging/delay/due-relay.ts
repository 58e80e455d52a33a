import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Broker } from '../../broker/broker.js';
import { Consumers } from '../../broker/consuming/consumers.js';
import type { Delivery } from '../../broker/consuming/delivery.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { QueueInspector } from '../../broker/queue-inspector.js';
import { Peers } from '../../broker/replicas/peers.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { OutcomeCounter } from '../../metrics/outcome-counter.js';
import { DelayUpkeep } from './delay-upkeep.js';
import { type DelayedMessage, unpack } from './delayed-message.js';
import { earlinessOf } from './earliness.js';
import { DUE_OUTCOMES, type DueOutcome, Forwarder, MAX_CONCURRENT_FORWARDS } from './forwarder.js';
import { HeldDelays, SOON_BYTES, SOON_PREFETCH } from './held-delays.js';
import { LadderBuilder } from './ladder-builder.js';
import { DUE, SOON, SOON_MS } from './ladder.js';
import { PolicyRisks } from './policy-risks.js';

export const LADDER_DECLARED = 'delay-ladder-declared';

// This replica always holds a message for a shorter wait itself, because the ladder has no smaller step.
const MIN_LADDER_WAIT_MS = 100;
// A replica that has no inbox receives no peer messages, so it polls for the delay queues instead.
const POLL_INTERVAL_MS = 5000;

/**
 * Sends due messages to their targets. The broker could do this last hop itself, but an unroutable message would then
 * be dropped without being counted, or would block the messages behind it. Every replica relays as soon as the ladder
 * exists.
 */
@Injectable()
export class DueRelay {
  private readonly outcomes: OutcomeCounter<DueOutcome>;
  private readonly held: HeldDelays;
  /** For each queue, a promise that resolves when its consumer has first started or failed to start. */
  private readonly reading = new Map<string, Promise<void>>();

  constructor(
    private readonly consumers: Consumers,
    private readonly inspector: QueueInspector,
    private readonly forwarder: Forwarder,
    private readonly builder: LadderBuilder,
    private readonly upkeep: DelayUpkeep,
    private readonly risks: PolicyRisks,
    drain: Drain,
    broker: Broker,
    peers: Peers,
    registry: Registry,
    private readonly log: Log,
    background: Background,
  ) {
    const help = 'Delayed and retried messages that became due, by outcome.';
    this.outcomes = new OutcomeCounter(registry, 'hopgate_delayed_due_total', help, DUE_OUTCOMES);
    this.held = new HeldDelays(drain.signal);

    peers.on(LADDER_DECLARED, () => {
      void this.read(DUE);
      return this.readExistingQueues().catch(log.onFailure('The delay queues could not be found'));
    });
    broker.prepareWith(() => this.readExistingQueues());
    background.every(
      POLL_INTERVAL_MS,
      'find the delay queues',
      () => peers.lacksInbox && broker.ready && this.readExistingQueues(),
    );
  }

  /** The number of messages that this replica holds for the last seconds of their delay. */
  get holding(): number {
    return this.held.size;
  }

  reads(queue: string): boolean {
    return this.reading.has(queue);
  }

  /**
   * Starts the consumers on the replica that has just declared the ladder. They must run before the first message is
   * due, because a `message-ttl` policy can drop a due message that waits for a consumer.
   */
  async start(): Promise<void> {
    await Promise.all([this.read(DUE), this.builder.hasShortcut ? this.read(SOON) : undefined]);
  }

  private read(queue: string): Promise<void> {
    const firstAttempt =
      this.reading.get(queue) ?? new Promise<void>((onAttempt) => void this.work(queue, onAttempt).then(onAttempt));
    this.reading.set(queue, firstAttempt);
    return firstAttempt;
  }

  private work(queue: string, onAttempt: () => void): Promise<void> {
    if (queue === DUE) this.upkeep.start();
    let missing = false;
    return this.consumers.keepWorking({
      queue,
      ...(queue === SOON ? { prefetch: SOON_PREFETCH, maxBytes: SOON_BYTES } : { prefetch: MAX_CONCURRENT_FORWARDS }),
      // The queue is missing if it was deleted or the broker was replaced. The levels above it need a destination.
      prepare: () => (missing ? this.builder.rebuild() : Promise.resolve()),
      onState: (failure) => {
        missing = hasCode(failure, 'queue-not-found');
        onAttempt();
      },
      handle: (delivery) => this.relay(delivery),
    });
  }

  private async readExistingQueues(): Promise<void> {
    for (const queue of [DUE, SOON]) {
      if (!this.reading.has(queue) && !(await this.mayExist(queue))) return;
      void this.read(queue);
    }
  }

  private async mayExist(queue: string): Promise<boolean> {
    try {
      return await this.inspector.exists(queue);
    } catch (error) {
      // If the broker did not respond, the connection was lost. This check runs again after the reconnect.
      if (!(error instanceof Problem && error.cause)) throw error;
      if (!hasCode(error, 'forbidden')) return true;
      this.log.failure('This replica may not use the delay queues, so it neither relays nor maintains them', error);
      return false;
    }
  }

  private async relay(delivery: Delivery): Promise<void> {
    const delayed = unpack(delivery.message);
    const outcome = delayed ? await this.sendWhenDue(delayed, delivery) : 'dropped';
    if (outcome === undefined) return;
    delivery.settle('ack');
    this.outcomes.count(outcome);
  }

  /** Never sends a message before it is due, even if the broker shortened or skipped its levels. */
  private async sendWhenDue(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    const early = earlinessOf(delivery.message, Date.now());
    if (!early) return this.forwarder.toTarget(delayed, delivery);
    const { dueAt, cause } = early;
    if (cause) this.risks.noteSymptom(cause, 'A message left the delay queues before it was due');
    if (cause === 'expires') await this.builder.tryRebuild();
    const waitMs = dueAt - Date.now();
    const canHold = delivery.channel.queue === SOON && waitMs <= SOON_MS && this.held.hasCapacityFor(delivery);
    if (!canHold && waitMs >= MIN_LADDER_WAIT_MS)
      return (await this.forwarder.toLadder(delayed, dueAt, delivery)) ? 'early' : undefined;
    await this.held.wait(delivery, dueAt);
    return this.forwarder.toTarget(delayed, delivery);
  }
}

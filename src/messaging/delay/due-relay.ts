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

// A shorter wait is always served here, as the ladder's step is no finer.
const SHORTEST_RETURN_MS = 100;
// For a replica that cannot hear the others.
const LOOK_EVERY_MS = 5000;

/**
 * Sends due messages to their targets. The broker could do this last hop itself, but it would drop an unroutable
 * message uncounted, or stall everyone behind it. Every replica relays, from the time that the ladder exists.
 */
@Injectable()
export class DueRelay {
  private readonly fates: OutcomeCounter<DueOutcome>;
  private readonly room: HeldDelays;
  /** Settles when the queue's consumer has first started, or failed to. */
  private readonly reading = new Map<string, Promise<void>>();

  constructor(
    private readonly consumers: Consumers,
    private readonly inspector: QueueInspector,
    private readonly forwarder: Forwarder,
    private readonly builder: LadderBuilder,
    private readonly keeper: DelayUpkeep,
    private readonly risks: PolicyRisks,
    drain: Drain,
    broker: Broker,
    peers: Peers,
    registry: Registry,
    private readonly log: Log,
    background: Background,
  ) {
    const help = 'Delayed and retried messages that came due, by what became of them.';
    this.fates = new OutcomeCounter(registry, 'hopgate_delayed_due_total', help, DUE_OUTCOMES);
    this.room = new HeldDelays(drain.signal);

    peers.on(LADDER_DECLARED, () => {
      void this.read(DUE);
      return this.readWhatExists().catch(log.onFailure('The delay queues could not be found'));
    });
    broker.prepareWith(() => this.readWhatExists());
    background.every(
      LOOK_EVERY_MS,
      'find the delay queues',
      () => peers.lacksInbox && broker.ready && this.readWhatExists(),
    );
  }

  /** How many messages wait out their last seconds here. */
  get holding(): number {
    return this.room.size;
  }

  reads(queue: string): boolean {
    return this.reading.has(queue);
  }

  /** For the replica that has just declared the ladder. Under a `message-ttl` policy, a due message cannot wait for it. */
  async start(): Promise<void> {
    await Promise.all([this.read(DUE), this.builder.hasShortcut ? this.read(SOON) : undefined]);
  }

  private read(queue: string): Promise<void> {
    const tried =
      this.reading.get(queue) ?? new Promise<void>((onTried) => void this.work(queue, onTried).then(onTried));
    this.reading.set(queue, tried);
    return tried;
  }

  private work(queue: string, onTried: () => void): Promise<void> {
    if (queue === DUE) this.keeper.start();
    let missing = false;
    return this.consumers.keepWorking({
      queue,
      ...(queue === SOON ? { prefetch: SOON_PREFETCH, maxBytes: SOON_BYTES } : { prefetch: MAX_CONCURRENT_FORWARDS }),
      // Someone deleted the queue, or the broker is a new one. The levels above must have somewhere to send to.
      prepare: () => (missing ? this.builder.rebuild() : Promise.resolve()),
      onState: (trouble) => {
        missing = hasCode(trouble, 'queue-not-found');
        onTried();
      },
      handle: (delivery) => this.relay(delivery),
    });
  }

  private async readWhatExists(): Promise<void> {
    for (const queue of [DUE, SOON]) {
      if (!this.reading.has(queue) && !(await this.mayExist(queue))) return;
      void this.read(queue);
    }
  }

  private async mayExist(queue: string): Promise<boolean> {
    try {
      return await this.inspector.exists(queue);
    } catch (error) {
      // With no word from the broker, the connection is gone and this will run again.
      if (!(error instanceof Problem && error.cause)) throw error;
      if (!hasCode(error, 'forbidden')) return true;
      this.log.failure('This replica may not use the delay queues, so it neither relays nor maintains them', error);
      return false;
    }
  }

  private async relay(delivery: Delivery): Promise<void> {
    const delayed = unpack(delivery.message);
    const fate = delayed ? await this.sendInTime(delayed, delivery) : 'dropped';
    if (fate === undefined) return;
    delivery.settle('ack');
    this.fates.count(fate);
  }

  /** Whatever the broker did with a message's levels, it is not sent before its time. */
  private async sendInTime(delayed: DelayedMessage, delivery: Delivery): Promise<DueOutcome | undefined> {
    const early = earlinessOf(delivery.message, Date.now());
    if (!early) return this.forwarder.toTarget(delayed, delivery);
    const { dueAt, cause } = early;
    if (cause) this.risks.noteSymptom(cause, 'A message left the delay queues before its time');
    if (cause === 'expires') await this.builder.tryRebuild();
    const waitMs = dueAt - Date.now();
    const mayStay = delivery.channel.queue === SOON && waitMs <= SOON_MS && this.room.hasRoomFor(delivery);
    if (!mayStay && waitMs >= SHORTEST_RETURN_MS)
      return (await this.forwarder.toLadder(delayed, dueAt, delivery)) ? 'early' : undefined;
    await this.room.wait(delivery, dueAt);
    return this.forwarder.toTarget(delayed, delivery);
  }
}

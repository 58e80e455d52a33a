import { Injectable } from '@nestjs/common';
import { Counter, Registry } from 'prom-client';
import { hasCode } from '../broker/broker-errors.js';
import { Broker } from '../broker/broker.js';
import { Consumers } from '../broker/consumers.js';
import { Control } from '../broker/control.js';
import type { Delivery } from '../broker/delivery.js';
import { Peers } from '../broker/peers.js';
import { Publisher, type Verdict } from '../broker/publisher.js';
import { Drain } from '../lifecycle/drain.js';
import { backoffMs, pause } from '../lifecycle/waiting.js';
import { Log } from '../logging/log.js';
import type { Outgoing } from '../message/amqp-message.js';
import { Problem } from '../problem/problem.js';
import { declareLadder, DUE } from './ladder.js';
import { packAsUndeliverable, packForLadder, type Parcel, unpack } from './parcel.js';

export const LADDER_DECLARED = 'delay-ladder-declared';

const PREFETCH = 64;
// With a wait that doubles from one second, a full target gets about a quarter of an hour to make room.
const MAX_REFUSALS = 10;

type Fate = 'delivered' | 'postponed' | 'undeliverable' | 'dropped';

/**
 * Sends due messages to their targets. The broker could do this last hop itself, but it would drop an unroutable
 * message uncounted, or stall everyone behind it. Every replica relays, from the time that the ladder exists.
 */
@Injectable()
export class DueRelay {
  private readonly fates: Counter;
  private started = false;

  constructor(
    private readonly consumers: Consumers,
    private readonly control: Control,
    private readonly publisher: Publisher,
    private readonly drain: Drain,
    private readonly log: Log,
    broker: Broker,
    peers: Peers,
    registry: Registry,
  ) {
    this.fates = new Counter({
      name: 'hopgate_delayed_due_total',
      help: 'Delayed and retried messages that came due, by what became of them.',
      labelNames: ['outcome'],
      registers: [registry],
    });
    for (const outcome of ['delivered', 'postponed', 'undeliverable', 'dropped']) this.fates.inc({ outcome }, 0);
    peers.on(LADDER_DECLARED, () => this.start());
    broker.prepareWith(() => this.startIfDeclared());
  }

  start(): void {
    if (this.started) return;
    this.started = true;
    let missing = false;
    void this.consumers.keepWorking({
      queue: DUE,
      prefetch: PREFETCH,
      // Someone deleted the queue, or the broker is a new one. The levels above must have somewhere to send to.
      prepare: async () => void (missing && (await this.control.safely(declareLadder))),
      onState: (trouble) => (missing = trouble?.includes('no queue') ?? false),
      handle: (delivery) => this.relay(delivery),
    });
  }

  private async startIfDeclared(): Promise<void> {
    if (this.started) return;
    try {
      await this.control.safely((declarations) => declarations.inspectQueue(DUE));
    } catch (error) {
      if (hasCode(error, 'queue-not-found') || hasCode(error, 'forbidden')) return;
      // With no word from the broker, the connection is gone and this will run again.
      if (!(error instanceof Problem && error.cause)) throw error;
    }
    this.start();
  }

  private async relay(delivery: Delivery): Promise<void> {
    const parcel = unpack(delivery.message);
    const fate = parcel ? await this.forward(parcel, delivery) : 'dropped';
    if (fate === undefined) return;
    delivery.settle('ack');
    this.fates.inc({ outcome: fate });
  }

  /** Gives nothing if the message must stay in the due queue. */
  private async forward(parcel: Parcel, delivery: Delivery): Promise<Fate | undefined> {
    const verdict = await this.publishPatiently(parcel.message, delivery);
    if (verdict === undefined || verdict === 'routed') return verdict && 'delivered';
    if (verdict === 'unroutable' && !parcel.mandatory) return 'dropped';
    // A target that is full or has no leader goes round again, so that it does not hold up other targets.
    // An exchange's other queues may get a copy at every try, so it gets just the one that an election needs.
    const maxRefusals = parcel.message.exchange === '' ? MAX_REFUSALS : 1;
    const postpone = verdict instanceof Problem && verdict.passing && parcel.refusals < maxRefusals;
    const reason = verdict instanceof Problem ? verdict.code : verdict;
    const copy = postpone
      ? packForLadder({ ...parcel, refusals: parcel.refusals + 1 }, 1000 * 2 ** parcel.refusals)
      : packAsUndeliverable(parcel, reason);
    if ((await this.publishPatiently(copy, delivery)) === 'routed') return postpone ? 'postponed' : 'undeliverable';
    this.log.warn('A due message could be neither delivered nor set aside, and stays due', { reason });
    await pause(1000, this.drain.signal);
    await this.control.safely(declareLadder).catch(() => undefined);
    return undefined;
  }

  /** Waits out trouble that stops every publish alike. Gives nothing if the delivery is lost or shutdown begins. */
  private async publishPatiently(message: Outgoing, delivery: Delivery): Promise<Verdict | undefined> {
    for (let failures = 0; delivery.pending && !this.drain.started; failures++) {
      const verdict = await this.publisher.publish(message);
      const general = (['broker-unavailable', 'broker-blocked', 'overloaded'] as const).some((code) =>
        hasCode(verdict, code),
      );
      if (!general) return verdict;
      await pause(backoffMs(failures, 50, 1000), this.drain.signal);
    }
    return undefined;
  }
}

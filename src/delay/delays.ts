import { Injectable } from '@nestjs/common';
import { Counter, Registry } from 'prom-client';
import { brokerUnavailable, hasCode } from '../broker/broker-errors.js';
import { Broker } from '../broker/broker.js';
import { Control } from '../broker/control.js';
import { Peers } from '../broker/peers.js';
import { Publisher } from '../broker/publisher.js';
import type { Outgoing } from '../message/amqp-message.js';
import { Problem } from '../problem/problem.js';
import { DueRelay, LADDER_DECLARED } from './due-relay.js';
import { declareLadder } from './ladder.js';
import { packForLadder } from './parcel.js';

export interface Delayed {
  message: Outgoing;
  mandatory: boolean;
  delayMs: number;
}

/** Puts messages on the delay ladder, which it declares on first use. */
@Injectable()
export class Delays {
  private readonly accepted: Counter;
  private declared?: Promise<void>;

  constructor(
    private readonly control: Control,
    private readonly publisher: Publisher,
    private readonly peers: Peers,
    private readonly relay: DueRelay,
    broker: Broker,
    registry: Registry,
  ) {
    this.accepted = new Counter({
      name: 'hopgate_delayed_total',
      help: 'Delayed and retried messages that began to wait.',
      registers: [registry],
    });
    // The next connection may reach a broker that has never seen the ladder.
    broker.control.onChange(() => (this.declared = undefined));
  }

  async prepare(): Promise<void> {
    try {
      await (this.declared ??= this.declare());
    } catch (error) {
      this.declared = undefined;
      throw error;
    }
  }

  pack({ message, mandatory, delayMs }: Delayed): Outgoing {
    return packForLadder({ message, mandatory, refusals: 0 }, delayMs);
  }

  /** Sends packed messages that the publisher has admitted. Gives a problem for each that failed. */
  async send(packed: Outgoing[]): Promise<(Problem | undefined)[]> {
    return (await this.publisher.send(packed)).map((verdict) => {
      if (verdict === 'routed') return void this.accepted.inc();
      if (verdict instanceof Problem && !hasCode(verdict, 'exchange-not-found')) return verdict;
      this.declared = undefined;
      const published = verdict === 'unroutable' ? 'no' : 'maybe';
      return brokerUnavailable('Part of the delay topology was deleted, and will be declared again').withPublished(
        published,
      );
    });
  }

  /** Delays one message, and throws if the broker did not confirm it. */
  async delay(delayed: Delayed): Promise<void> {
    await this.prepare();
    const packed = [this.pack(delayed)];
    this.publisher.admit(packed);
    const [problem] = await this.send(packed);
    if (problem) throw problem;
  }

  private async declare(): Promise<void> {
    await this.control.safely(declareLadder);
    this.relay.start();
    // The others must relay too, or a message would wait for a restart if this replica died.
    const failure = await this.peers.announce(LADDER_DECLARED, null);
    if (failure) throw failure.withPublished('no');
  }
}

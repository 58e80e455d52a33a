import { Injectable } from '@nestjs/common';
import pLimit, { type LimitFunction } from 'p-limit';
import { Drain } from '../lifecycle/drain.js';
import { Log } from '../logging/log.js';
import { BoundedConsumer } from './bounded-consumer.js';
import { Broker, type Pool } from './broker.js';
import { ConsumerChannel } from './consumer-channel.js';
import { type Delivery, HeldBytes } from './delivery.js';
import { supervise } from './supervise.js';

export interface Worker {
  queue: string;
  prefetch: number;
  pool?: Pool;
  /** Runs before each start of the consumer. */
  prepare?: () => Promise<void>;
  /** Must settle the delivery, unless it is lost. If it throws, the message is given back. */
  handle: (delivery: Delivery) => Promise<void>;
  /** Told when the consumer starts, or why it could not. */
  onState?: (trouble: string | undefined) => void;
}

/** Opens channels to consume on, and keeps the gateway's own workers consuming. */
@Injectable()
export class Consumers {
  private working = 0;

  constructor(
    private readonly broker: Broker,
    private readonly held: HeldBytes,
    private readonly drain: Drain,
    private readonly log: Log,
  ) {
    drain.waitFor('background deliveries', () => this.working);
  }

  async open(queue: string, pool: Pool = 'consume'): Promise<ConsumerChannel> {
    return new ConsumerChannel(await this.broker.openChannel(pool), queue, this.held);
  }

  /** For consumers with a budget of their own, whose messages must not use up the one that pulls and streams share. */
  async openAside(queue: string, pool: Pool): Promise<ConsumerChannel> {
    return new ConsumerChannel(await this.broker.openChannel(pool), queue, this.held.aside);
  }

  /** Feeds a worker until shutdown, through outages and while its queue is missing. */
  async keepWorking(worker: Worker): Promise<void> {
    let trouble: string | undefined;
    const report = (cause: string | undefined): void => {
      if (cause !== undefined && cause !== trouble) this.log.warn('Cannot consume', { queue: worker.queue, cause });
      worker.onState?.((trouble = cause));
    };
    // The prefetch alone would not hold across a reconnect or a change of prefetch.
    const slots = pLimit(worker.prefetch);
    await this.broker.whenReady(this.drain.signal);
    await supervise(
      this.broker,
      this.drain.signal,
      () => this.feed(worker, slots, () => report(undefined)),
      (problem) => report(problem.message),
    );
  }

  private async feed(worker: Worker, slots: LimitFunction, onStarted: () => void): Promise<void> {
    await worker.prepare?.();
    const channel = await this.openAside(worker.queue, worker.pool ?? 'consume');
    const consumer = new BoundedConsumer(
      channel,
      worker.prefetch,
      (delivery) => void slots(() => this.run(worker, delivery)),
    );
    await consumer.run(this.drain.signal, onStarted).finally(() => channel.retire());
  }

  private async run(worker: Worker, delivery: Delivery): Promise<void> {
    this.working++;
    try {
      if (delivery.pending) await worker.handle(delivery);
    } catch (error) {
      this.log.error('A background delivery failed', error, { queue: worker.queue });
    } finally {
      delivery.settle('give-back');
      this.working--;
    }
  }
}

import { Injectable } from '@nestjs/common';
import { Drain } from '../lifecycle/drain.js';
import { Bell } from '../lifecycle/waiting.js';
import { Log } from '../logging/log.js';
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

  /** Feeds a worker until shutdown, through outages and while its queue is missing. */
  async keepWorking(worker: Worker): Promise<void> {
    let trouble: string | undefined;
    const report = (cause: string | undefined): void => {
      if (cause !== undefined && cause !== trouble) this.log.warn('Cannot consume', { queue: worker.queue, cause });
      worker.onState?.((trouble = cause));
    };
    await this.broker.whenReady(this.drain.signal);
    await supervise(
      this.broker,
      this.drain.signal,
      () => this.feed(worker, () => report(undefined)),
      (problem) => report(problem.message),
    );
  }

  private async feed(worker: Worker, onStarted: () => void): Promise<void> {
    await worker.prepare?.();
    const channel = await this.open(worker.queue, worker.pool);
    const ended = new Bell();
    let cancelled = false;
    channel.onClosed(() => ended.ring());
    try {
      const tag = await channel.consume(worker.prefetch, {
        onDelivery: (delivery) => void this.run(worker, delivery),
        onCancelled: () => {
          cancelled = true;
          ended.ring();
        },
      });
      onStarted();
      await ended.until(() => cancelled || !channel.open, undefined, this.drain.signal);
      if (channel.failure) throw channel.failure;
      await channel.cancel(tag);
    } finally {
      channel.retire();
    }
  }

  private async run(worker: Worker, delivery: Delivery): Promise<void> {
    this.working++;
    try {
      await worker.handle(delivery);
    } catch (error) {
      this.log.error('A background delivery failed', error, { queue: worker.queue });
    } finally {
      delivery.settle('give-back');
      this.working--;
    }
  }
}

import { Injectable } from '@nestjs/common';
import pLimit, { type LimitFunction } from 'p-limit';
import { Settings } from '../../core/config/settings.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import { Log } from '../../core/logging/log.js';
import type { Problem } from '../../core/problem/problem.js';
import { Broker, type Pool } from '../broker.js';
import type { Channel } from '../connections/channel.js';
import { type QueueInfo, QueueInspector } from '../queue-inspector.js';
import { Attempts } from './attempts.js';
import { BoundedConsumer } from './bounded-consumer.js';
import { queueIsAStream } from './channel/consumer-calls.js';
import { ConsumerChannel, type QueueRules } from './channel/consumer-channel.js';
import { OrderedChannel } from './channel/ordered-channel.js';
import type { Delivery } from './delivery.js';
import { KeepAlive } from './keep-alive.js';
import { Quarantine } from './quarantine.js';
import { supervise } from './supervise.js';
import { WindowChannel } from './window/window-channel.js';

export interface Worker {
  queue: string;
  prefetch: number;
  /** The most bytes that the worker may hold unsettled. Defaults to `CLIENT_BYTES`. */
  maxBytes?: number;
  pool?: Pool;
  /** Stops the worker, and must also abort at shutdown. Deliveries in progress can still be settled afterwards. */
  signal?: AbortSignal;
  /** Runs before each start of the consumer. */
  prepare?: () => Promise<void>;
  /**
   * Passes deliveries on until the worker's signal aborts, and throws if it cannot continue. A worker on a user's queue
   * needs this, because the default reads one of the gateway's own queues.
   */
  feed?: (onDelivery: (delivery: Delivery) => void, onStarted: () => void) => Promise<void>;
  /** Must settle the delivery, unless it is lost. If it throws, the message is requeued. */
  handle: (delivery: Delivery) => Promise<void>;
  /** Called with undefined when the consumer starts, and with the problem when it fails. */
  onState?: (problem: Problem | undefined) => void;
}

export interface Rescuer {
  /** Replaces a message that the delivery limit is about to drop, and settles the delivery. */
  rescue(delivery: Delivery, info: QueueInfo): Promise<void>;
}

/** Opens consumer channels, and keeps the gateway's own workers consuming. */
@Injectable()
export class Consumers {
  private rescuer?: Rescuer;
  private working = 0;

  constructor(
    private readonly broker: Broker,
    private readonly held: HeldBytes,
    private readonly inspector: QueueInspector,
    private readonly quarantine: Quarantine,
    private readonly keepAlive: KeepAlive,
    private readonly attempts: Attempts,
    private readonly settings: Settings,
    private readonly drain: Drain,
    private readonly log: Log,
  ) {
    drain.waitFor('background deliveries', () => this.working);
  }

  registerRescuer(rescuer: Rescuer): void {
    if (this.rescuer) throw new Error('A rescuer is registered already.');
    this.rescuer = rescuer;
  }

  /** Opens a channel for a user's queue. */
  async open(queue: string, pool: Pool = 'consume', budget = this.held.deliveries): Promise<ConsumerChannel> {
    const [channel, rules] = await this.openFor(queue, pool);
    const { info } = rules;
    const ChannelClass = info.singleActiveConsumer && pool !== 'get' ? OrderedChannel : ConsumerChannel;
    const opened = new ChannelClass(channel, queue, budget, rules);
    if (info.type === 'classic') this.keepAlive.watch(opened, info.expiresMs);
    return opened;
  }

  async openWindow(queue: string): Promise<WindowChannel> {
    const [channel, rules] = await this.openFor(queue, 'consume');
    return new WindowChannel(channel, queue, this.held.lookAheads, rules);
  }

  private async openFor(queue: string, pool: Pool): Promise<[Channel, QueueRules]> {
    const info = await this.inspector.ofQueue(queue);
    if (info.type === 'stream') {
      this.inspector.forget(queue);
      throw queueIsAStream(queue);
    }
    let channel = await this.quarantine.openChannel(queue, pool);
    while (info.type !== 'quorum' && channel.quorumQueuesRead.has(queue)) {
      channel.close();
      channel = await this.quarantine.openChannel(queue, pool);
    }
    if (info.type === 'quorum') channel.quorumQueuesRead.add(queue);
    channel.onClosed(() => {
      const timeoutMs = channel.refusal?.consumerTimeoutMs;
      if (channel.refusal) this.inspector.forget(queue);
      if (timeoutMs === undefined) return;
      this.inspector.noteConsumerTimeout(queue, timeoutMs);
      this.log.failure("The broker's consumer timeout ended the leases on a channel", `${timeoutMs} ms`, { queue });
    });
    const rescue = async (delivery: Delivery): Promise<void> => this.rescuer?.rescue(delivery, info);
    return [channel, { info, attempts: this.attempts, maxLeaseMs: this.settings.MAX_LEASE_MS, rescue }];
  }

  /**
   * Opens a channel for a stream or one of the gateway's own queues. Its messages count against the background budget,
   * so that they cannot use up the budget that clients share.
   */
  async openAside(queue: string, pool: Pool): Promise<ConsumerChannel> {
    return new ConsumerChannel(await this.quarantine.openChannel(queue, pool), queue, this.held.background);
  }

  /**
   * Delivers messages to a worker until its signal aborts. Keeps retrying during outages and while the queue is
   * missing.
   */
  async keepWorking(worker: Worker): Promise<void> {
    const report = (problem: Problem | undefined): void => {
      if (problem) this.log.failure('Cannot consume', problem, { queue: worker.queue });
      worker.onState?.(problem);
    };
    // The prefetch alone would not limit concurrency across a reconnect or a change of prefetch.
    const slots = pLimit(worker.prefetch);
    const { signal = this.drain.signal } = worker;
    await this.broker.whenReady(signal);
    await supervise(this.broker, signal, () => this.feed(worker, slots, () => report(undefined)), report);
  }

  private async feed(worker: Worker, slots: LimitFunction, onStarted: () => void): Promise<void> {
    await worker.prepare?.();
    const onDelivery = (delivery: Delivery): void => void slots(() => this.run(worker, delivery));
    if (worker.feed) return worker.feed(onDelivery, onStarted);
    const { queue, pool = 'consume', signal = this.drain.signal } = worker;
    const channel = await this.openAside(queue, pool);
    const consumer = new BoundedConsumer(channel, worker.prefetch, onDelivery, worker.maxBytes);
    await consumer.run(signal, onStarted).finally(() => channel.retire());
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

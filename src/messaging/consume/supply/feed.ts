import { BoundedConsumer } from '../../../broker/consuming/bounded-consumer.js';
import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES } from '../../../broker/consuming/message-sizes.js';
import type { Control } from '../../../broker/control.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';
import { type Abort, Notifier, pause } from '../../../core/lifecycle/waiting.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { Log } from '../../../core/logging/log.js';
import { Problem } from '../../../core/problem/problem.js';
import { LONG_WAIT_MS, type Supply } from './supply.js';
import type { Watch } from './watchers.js';

const RETRY_MS = 500;

export interface FeedParts {
  supply: Supply;
  consumers: Consumers;
  control: Control;
  log: Log;
}

export interface FeedClient {
  readonly queue: string;
  /** The most messages that the client may hold unsettled. */
  readonly prefetch: number;
  readonly account: string;
  /** The budget for the messages that the broker pushes. */
  readonly budget: Budget;
  /** See `BoundedConsumer`. */
  readonly shareBytes?: () => number;
  /** Called once, when the queue is known to be readable. */
  onStarted(): void;
  onDelivery(delivery: Delivery): void;
}

/**
 * Keeps a long-lived client supplied from a queue. Without controls, the broker pushes the messages. With controls, the
 * feed pulls for the client's free slots, and so takes its turn with the queue's other pulls.
 */
export class Feed {
  private readonly changed = new Notifier();
  private problem?: Problem;
  private watch?: Watch;
  private consumer?: BoundedConsumer;
  /** The last channel on which the broker pushed. Its unsettled messages still occupy slots. */
  private channel?: ConsumerChannel;
  private pulled = { count: 0, bytes: 0 };
  private hasStarted = false;

  constructor(
    private readonly parts: FeedParts,
    private readonly client: FeedClient,
  ) {}

  /** Runs until the signal aborts, and throws if it cannot continue. Unsettled deliveries outlive it. */
  async run(outer: AbortSignal): Promise<void> {
    const { supply } = this.parts;
    const { queue } = this.client;
    while (!outer.aborted) {
      const info = await supply.inspect(queue);
      // Cancelling the consumer would delete an auto-delete queue, so its feed never changes to pulling.
      if (info.autoDelete) return this.pushWithPermits(info, outer);
      if (this.problem) throw this.problem;
      const signal = supply.watch(queue, outer);
      this.watch = signal;
      try {
        if (this.mayPush(info)) await this.push(signal, (delivery) => this.client.onDelivery(delivery));
        else await this.pull(info, signal);
      } finally {
        signal.end();
      }
    }
  }

  /** Makes `run` throw. */
  fail(problem: Problem): void {
    this.problem ??= problem;
    this.consumer?.fail(problem);
    this.watch?.abort();
  }

  private get unsettled(): number {
    return this.pulled.count + (this.channel?.unsettledCount ?? 0);
  }

  /** A new consumer's prefetch would not count the messages that the client already holds. */
  private mayPush(info: QueueInfo): boolean {
    return this.unsettled === 0 && this.parts.supply.isUncontrolled(this.client.queue, info);
  }

  private start(): void {
    if (!this.hasStarted) this.client.onStarted();
    this.hasStarted = true;
  }

  private async push(signal: Abort, onDelivery: (delivery: Delivery) => void): Promise<void> {
    const { queue, prefetch, budget, shareBytes } = this.client;
    const channel = await this.parts.consumers.open(queue, 'consume', budget);
    this.channel = channel;
    channel.onSettlementsSent(() => this.changed.notify());
    channel.onClosed(() => this.changed.notify());
    this.consumer = new BoundedConsumer(channel, prefetch, onDelivery, CLIENT_BYTES, shareBytes);
    try {
      if (!signal.aborted) await this.consumer.run(signal, () => this.start());
    } finally {
      // The client's leases outlive its feed, so the channel stays until they are settled.
      channel.retire();
    }
  }

  private async pushWithPermits(info: QueueInfo, outer: AbortSignal): Promise<void> {
    const { parts, client } = this;
    const waiting: Delivery[] = [];
    const ended = new AbortController();
    const passOn = async (): Promise<void> => {
      for (; waiting[0]; waiting.shift()) {
        await parts.supply.waitForPermit(client.queue, ended.signal);
        if (waiting[0]?.pending) client.onDelivery(waiting[0]);
      }
    };
    try {
      await this.push(outer, (delivery) => {
        if (waiting.length === 0 && parts.supply.isUncontrolled(client.queue, info)) client.onDelivery(delivery);
        else if (waiting.push(delivery) === 1) void passOn();
      });
    } finally {
      ended.abort();
      giveBack(waiting.splice(0));
    }
  }

  private async pull(info: QueueInfo, signal: Abort): Promise<void> {
    const { queue, prefetch } = this.client;
    if (!this.hasStarted) await this.parts.control.inspectQueue(queue);
    this.start();
    const hasRoom = (): boolean => this.unsettled < prefetch && this.pulled.bytes < CLIENT_BYTES;
    while ((await this.changed.until(hasRoom, undefined, signal)) && !signal.aborted && !this.mayPush(info)) {
      const deliveries = await this.take(signal);
      for (const delivery of deliveries) this.count(delivery);
      for (const delivery of deliveries) this.client.onDelivery(delivery);
    }
  }

  /** Waits out an alarm or a full budget, because a consumer that the broker pushes to would not notice them. */
  private async take(signal: Abort): Promise<Delivery[]> {
    const { queue, prefetch, account } = this.client;
    const [max, maxBytes] = [prefetch - this.unsettled, CLIENT_BYTES - this.pulled.bytes];
    try {
      const deadline = performance.now() + LONG_WAIT_MS;
      return await this.parts.supply.take(queue, { account, max, maxBytes, deadline, signal });
    } catch (error) {
      const { transient, code } = Problem.from(error);
      if (!transient || code === 'broker-unavailable' || code === 'unreadable-message') throw error;
      this.parts.log.failure('An event stream or a webhook is waiting to read its queue', error, { queue });
      await pause(RETRY_MS, signal);
      return [];
    }
  }

  private count(delivery: Delivery): void {
    const { pulled } = this;
    const { bytes, pending } = delivery;
    if (!pending) return;
    pulled.count++;
    pulled.bytes += bytes;
    delivery.onEnd(() => {
      pulled.count--;
      pulled.bytes -= bytes;
      this.changed.notify();
    });
  }
}

import { type Abort, Notifier } from '../../core/lifecycle/waiting.js';
import type { Problem } from '../../core/problem/problem.js';
import type { ConsumerChannel } from './channel/consumer-channel.js';
import { type Delivery, giveBack } from './delivery.js';
import { CLIENT_BYTES, MessageSizes } from './message-sizes.js';

// Until the sample is settled, sampling takes one more message from the queue than the prefetch allows. A small
// prefetch is usually the number of jobs that a worker can run, so it must be exact and is not sampled.
const MAX_UNSAMPLED_PREFETCH = 16;

/** A long-lived consumer that adjusts its prefetch to keep its unsettled messages within a byte budget. */
export class BoundedConsumer {
  private readonly sizes = new MessageSizes();
  private readonly notifier = new Notifier();
  /** Deliveries that exceed the budget. They are requeued after the consumer that received them is cancelled. */
  private readonly surplus: Delivery[] = [];
  /**
   * Deliveries that are not yet passed to `onDelivery`. They can exceed `maxPrefetch`, because a new consumer's
   * prefetch does not count the messages that an earlier consumer left unsettled.
   */
  private readonly buffered: Delivery[] = [];
  private prefetch: number;
  /**
   * Set while one message is fetched to learn the message size, because the broker reads a consumer's whole prefetch
   * into memory. The sample is passed to `onDelivery` after its consumer is cancelled.
   */
  private sampling: boolean;
  private cancelled = false;
  private problem?: Problem;

  constructor(
    private readonly channel: ConsumerChannel,
    private readonly maxPrefetch: number,
    private readonly onDelivery: (delivery: Delivery) => void,
    private readonly maxBytes = CLIENT_BYTES,
    /** The number of bytes that a new prefetch should fit in. It applies only if it is less than `maxBytes`. */
    private readonly shareBytes = (): number => Infinity,
  ) {
    this.sampling = maxPrefetch > MAX_UNSAMPLED_PREFETCH && this.canSample;
    this.prefetch = this.sampling ? 1 : maxPrefetch;
  }

  /**
   * Consumes until the signal aborts, and throws if it cannot continue. The channel stays open for the unsettled
   * deliveries.
   */
  async run(signal: Abort, onStarted: () => void): Promise<void> {
    const { channel, notifier } = this;
    const broken = (): boolean => this.cancelled || this.problem !== undefined || !channel.open;
    channel.onClosed(() => notifier.notify());
    channel.onSettlementsSent(() => this.dispatch());
    let tag: string | undefined;
    try {
      tag = await this.consume();
      onStarted();
      while (await notifier.until(() => broken() || this.needsResizing, undefined, signal)) {
        if (broken()) throw this.problem ?? (await channel.whyCancelled());
        tag = await this.resize(tag);
      }
    } finally {
      if (tag !== undefined) await this.cancel(tag);
      giveBack(this.buffered.splice(0));
    }
  }

  /** Makes `run` throw. */
  fail(problem: Problem): void {
    this.problem ??= problem;
    this.notifier.notify();
  }

  private get fittingPrefetch(): number {
    return Math.min(this.maxPrefetch, this.sizes.fit(Math.min(this.maxBytes, this.shareBytes())));
  }

  private get needsResizing(): boolean {
    if (this.sampling) return this.sizes.known;
    return this.surplus.length > 0 || this.fittingPrefetch >= 2 * this.prefetch;
  }

  /**
   * Sampling cancels a consumer. That would delete an auto-delete queue, and would pass a queue with a single active
   * consumer to the next consumer.
   */
  private get canSample(): boolean {
    const { info } = this.channel;
    return !info || (info.argumentsKnown && !info.autoDelete && !info.singleActiveConsumer);
  }

  /** Replaces the consumer, because a consumer's prefetch cannot be changed. Returns the new consumer's tag. */
  private async resize(oldTag: string): Promise<string> {
    const { sampling } = this;
    this.prefetch = this.fittingPrefetch;
    // The sampling consumer is cancelled before the new one starts, which keeps the messages in order. Any other
    // consumer is cancelled afterwards, because the broker deletes an auto-delete queue that has no consumer.
    if (sampling) await this.cancel(oldTag);
    this.sampling = false;
    const tag = await this.consume();
    if (!sampling) await this.cancel(oldTag);
    this.dispatch();
    return tag;
  }

  private consume(): Promise<string> {
    return this.channel.consume(this.prefetch, {
      onDelivery: (delivery) => this.receive(delivery),
      onCancelled: () => {
        this.cancelled = true;
        this.notifier.notify();
      },
    });
  }

  private async cancel(tag: string): Promise<void> {
    await this.channel.cancel(tag);
    giveBack(this.surplus.splice(0));
  }

  private receive(delivery: Delivery): void {
    this.sizes.note(delivery.bytes);
    const overBudget = this.channel.bytes > this.maxBytes && this.prefetch > this.fittingPrefetch;
    if (overBudget || this.surplus.length > 0 || this.problem) {
      delivery.discard();
      this.surplus.push(delivery);
    } else {
      this.buffered.push(delivery);
      this.dispatch();
    }
    if (overBudget || this.prefetch < this.maxPrefetch) this.notifier.notify();
  }

  private dispatch(): void {
    const { channel, buffered, surplus } = this;
    while (
      !this.sampling &&
      buffered[0] &&
      channel.unsettledCount - buffered.length - surplus.length < this.maxPrefetch
    )
      this.onDelivery(buffered.shift() as Delivery);
  }
}

import { Notifier } from '../../core/lifecycle/waiting.js';
import type { Problem } from '../../core/problem/problem.js';
import type { ConsumerChannel } from './channel/consumer-channel.js';
import { type Delivery, giveBack } from './delivery.js';
import { CLIENT_BYTES, MessageSizes } from './message-sizes.js';

// Sampling takes one message more than the prefetch from the queue, until the sample is settled. A small prefetch is
// usually the number of jobs that a worker can run, and must be exact.
const MAX_UNSAMPLED_PREFETCH = 16;

/** A long-lived consumer that keeps its unsettled messages within a byte budget, by changing its prefetch to fit. */
export class BoundedConsumer {
  private readonly sizes = new MessageSizes();
  private readonly notifier = new Notifier();
  /** Over the budget, and to be given back once the consumer that fetched them is gone. */
  private readonly surplus: Delivery[] = [];
  /** Not handed out yet. A new consumer's prefetch does not count what an earlier one left unsettled. */
  private readonly early: Delivery[] = [];
  private prefetch: number;
  /**
   * The broker reads a consumer's whole prefetch into memory, so it first takes one message to learn the size. That one
   * is handed out once its consumer has ended.
   */
  private sampling: boolean;
  private cancelled = false;
  private problem?: Problem;

  constructor(
    private readonly channel: ConsumerChannel,
    private readonly maxPrefetch: number,
    private readonly onDelivery: (delivery: Delivery) => void,
    private readonly maxBytes = CLIENT_BYTES,
    /** What a new prefetch should fit in, if that is less than `maxBytes`. */
    private readonly shareBytes = (): number => Infinity,
  ) {
    this.sampling = maxPrefetch > MAX_UNSAMPLED_PREFETCH && this.canSample;
    this.prefetch = this.sampling ? 1 : maxPrefetch;
  }

  /** Consumes until the signal aborts, and throws if it cannot go on. The channel stays open for what is unsettled. */
  async run(signal: AbortSignal, onStarted: () => void): Promise<void> {
    const { channel, notifier } = this;
    const broken = (): boolean => this.cancelled || this.problem !== undefined || !channel.open;
    channel.onClosed(() => notifier.notify());
    channel.onSettlementsSent(() => this.handOut());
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
      giveBack(this.early.splice(0));
    }
  }

  /** Makes `run` throw. */
  fail(problem: Problem): void {
    this.problem ??= problem;
    this.notifier.notify();
  }

  private get fitting(): number {
    return Math.min(this.maxPrefetch, this.sizes.fit(Math.min(this.maxBytes, this.shareBytes())));
  }

  private get needsResizing(): boolean {
    if (this.sampling) return this.sizes.known;
    return this.surplus.length > 0 || this.fitting >= 2 * this.prefetch;
  }

  /** The end of a consumer would delete an auto-delete queue, and would hand on a single active consumer's queue. */
  private get canSample(): boolean {
    const { info } = this.channel;
    return !info || (info.argumentsKnown && !info.autoDelete && !info.singleActiveConsumer);
  }

  /** Replaces the consumer, since its prefetch is fixed. Returns the new one's tag. */
  private async resize(oldTag: string): Promise<string> {
    const { sampling } = this;
    this.prefetch = this.fitting;
    // The sample's consumer ends first, which keeps the order. Any other ends last, or an auto-delete queue would go.
    if (sampling) await this.cancel(oldTag);
    this.sampling = false;
    const tag = await this.consume();
    if (!sampling) await this.cancel(oldTag);
    this.handOut();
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
    const overBudget = this.channel.bytes > this.maxBytes && this.prefetch > this.fitting;
    if (overBudget || this.surplus.length > 0 || this.problem) {
      delivery.discard();
      this.surplus.push(delivery);
    } else {
      this.early.push(delivery);
      this.handOut();
    }
    if (overBudget || this.prefetch < this.maxPrefetch) this.notifier.notify();
  }

  private handOut(): void {
    const { channel, early, surplus } = this;
    while (!this.sampling && early[0] && channel.unsettledCount - early.length - surplus.length < this.maxPrefetch)
      this.onDelivery(early.shift() as Delivery);
  }
}

import { Notifier } from '../../core/lifecycle/waiting.js';
import type { Problem } from '../../core/problem/problem.js';
import type { ConsumerChannel } from './consumer-channel.js';
import { type Delivery, giveBack } from './delivery.js';
import { CLIENT_BYTES, MessageSizes } from './message-sizes.js';

// The broker reads a consumer's whole prefetch into memory. A larger one than this needs to know the messages' size.
const MOST_BLIND_PREFETCH = 16;
const SAMPLE_WAIT_MS = 1000;

/** A long-lived consumer that keeps its unsettled messages within a byte budget, by changing its prefetch to fit. */
export class BoundedConsumer {
  private readonly sizes = new MessageSizes();
  private readonly notifier = new Notifier();
  /** Over the budget, and to be given back once the consumer that fetched them is gone. */
  private readonly surplus: Delivery[] = [];
  /** Not handed out yet. A new consumer's prefetch does not count what an earlier one left unsettled. */
  private readonly early: Delivery[] = [];
  private prefetch: number;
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
    this.prefetch = maxPrefetch;
  }

  /** Consumes until the signal aborts, and throws if it cannot go on. The channel stays open for what is unsettled. */
  async run(signal: AbortSignal, onStarted: () => void): Promise<void> {
    const { channel, notifier } = this;
    const broken = (): boolean => this.cancelled || this.problem !== undefined || !channel.open;
    channel.onClosed(() => notifier.notify());
    channel.onSettlementsSent(() => this.handOut());
    let tag: string | undefined;
    try {
      if (this.maxPrefetch > MOST_BLIND_PREFETCH) await this.sampleBacklog();
      tag = await this.consume();
      this.handOut();
      onStarted();
      while (await notifier.until(() => broken() || this.needsResizing, undefined, signal)) {
        if (broken()) throw this.problem ?? (await channel.whyCancelled());
        // A consumer's prefetch is fixed. The new one starts before the old one stops, or an auto-delete queue would go.
        const oldTag: string = tag;
        this.prefetch = this.fitting;
        tag = await this.consume();
        await this.cancel(oldTag);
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
    return this.surplus.length > 0 || this.fitting >= 2 * this.prefetch;
  }

  /** Takes one message of a backlog, to choose the prefetch by. The end of a consumer would harm the queues left out. */
  private async sampleBacklog(): Promise<void> {
    const { channel, early, notifier } = this;
    if (channel.info?.autoDelete || channel.info?.singleActiveConsumer) return;
    if ((await channel.countReady()) <= MOST_BLIND_PREFETCH) return;
    const tag = await this.consume(1, (delivery) => {
      this.sizes.note(delivery.bytes);
      early.push(delivery);
      notifier.notify();
    });
    await notifier.until(() => early.length > 0 || !channel.open, SAMPLE_WAIT_MS);
    await channel.cancel(tag);
    this.prefetch = this.fitting;
  }

  private consume(
    prefetch = this.prefetch,
    onDelivery = (delivery: Delivery): void => this.receive(delivery),
  ): Promise<string> {
    return this.channel.consume(prefetch, {
      onDelivery,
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
    while (early[0] && channel.unsettledCount - early.length - surplus.length < this.maxPrefetch)
      this.onDelivery(early.shift() as Delivery);
  }
}

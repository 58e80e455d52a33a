import { pause } from '../../../core/lifecycle/waiting.js';
import { LINGER_MS } from '../../connections/channel.js';
import type { Delivery, Outcome } from '../delivery.js';
import { type Consumer, ConsumerChannel } from './consumer-channel.js';

// A channel holds acks back from a quorum queue only when it has 32 on their way.
const FEW_FRAMES = 24;

/**
 * One turn at a queue with a single active consumer. The broker moves on to the next consumer the moment that this one
 * is cancelled, so the cancel waits until all that was handed out is settled.
 *
 * What must go back does so by closing the channel. Only then does the broker return messages and change consumers in
 * one step, so that the next holder cannot get a later message first.
 */
export class OrderedChannel extends ConsumerChannel {
  private readonly goingBack = new Set<Delivery>();
  /** Set while a cancel is safe: the broker has no credit left, and so can have nothing on its way here. */
  private mayCancel = false;

  override consume(prefetch: number, consumer: Consumer): Promise<string> {
    return super.consume(prefetch, {
      onDelivery: (delivery) => {
        if (!this.retiring) return consumer.onDelivery(delivery);
        delivery.discard();
        delivery.settle('give-back');
      },
      onCancelled: () => consumer.onCancelled(),
    });
  }

  override consumeQuickly(prefetch: number, consumer: Consumer): Promise<string> {
    return this.consume(prefetch, consumer);
  }

  override cancelExhausted(): void {
    void this.cancel();
  }

  /** Ends the turn. The channel takes no more consumers. */
  override cancel(): Promise<void> {
    if (!this.retiring) {
      const handsOver = this.isQuorum || this.channel.dialect.handsOverOnCancel;
      this.mayCancel = handsOver && this.calls.tags.size === 1 && this.unsettledCount === this.calls.prefetch;
      this.retire();
    }
    return Promise.resolve();
  }

  override settle(delivery: Delivery, outcome: Outcome): void {
    const losesPlace = outcome === 'requeue' && this.isQuorum && this.channel.dialect.nackLosesPlace;
    if (losesPlace && this.unsettledCount === 1) void this.cancel();
    if (!this.retiring || outcome === 'ack' || outcome === 'reject') return super.settle(delivery, outcome);
    this.goingBack.add(delivery);
    this.mayCancel = false;
    this.releaseIfDone();
  }

  private get isQuorum(): boolean {
    return this.info?.type === 'quorum';
  }

  protected override get done(): boolean {
    return this.retiring && this.unsettledCount === this.goingBack.size;
  }

  protected override flush(): void {
    if (this.mayCancel && this.settlements.unsent.size > 0) {
      this.mayCancel = false;
      // When all is finished at once, the cancel goes first. The acks would fetch messages only to send them back.
      if (this.settlements.unsent.size === this.unsettledCount)
        for (const tag of this.calls.tags) void super.cancel(tag);
    }
    super.flush();
  }

  protected override async release(): Promise<void> {
    if (!this.consuming && this.goingBack.size === 0) return super.release();
    if (this.isQuorum && this.settlements.framesWritten > FEW_FRAMES) await pause(LINGER_MS);
    await this.channel.closeAndWait();
  }
}

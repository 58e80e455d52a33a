import { Notifier, pause } from '../../../core/lifecycle/waiting.js';
import { LINGER_MS } from '../../connections/channel.js';
import type { Delivery, Outcome, RetryInPlace } from '../delivery.js';
import { type Consumer, ConsumerChannel, USABLE_SHARE_OF_TIMEOUT } from './consumer-channel.js';

// The broker's channel delays acks to a quorum queue only when 32 of them are already in flight.
const MAX_FRAMES_WITHOUT_LINGER = 24;

/**
 * A channel that serves one pull on a queue with a single active consumer. The broker activates the next consumer as
 * soon as this one is cancelled, so the cancel waits until every delivery is settled.
 *
 * Messages are requeued by closing the channel. Only then does the broker requeue them and switch consumers in one
 * step, so that the next consumer cannot receive a later message first.
 */
export class OrderedChannel extends ConsumerChannel {
  readonly keepsOrderIn = 'queue';
  private readonly toRequeue = new Set<Delivery>();
  /** Set while a cancel is safe: the consumer has no credit left, so no message can be on its way to it. */
  private mayCancel = false;

  override consume(prefetch: number, consumer: Consumer): Promise<string> {
    return super.consume(prefetch, {
      onDelivery: (delivery) => {
        if (this.retiring) {
          delivery.discard();
          return delivery.settle('give-back');
        }
        this.rules?.attempts.restore(delivery);
        consumer.onDelivery(delivery);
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

  /**
   * Stops being the active consumer once every delivery is settled. The channel cannot be used for another consumer.
   */
  override cancel(): Promise<void> {
    if (!this.retiring) {
      const handsOver = this.isQuorum || this.channel.dialect.handsOverOnCancel;
      this.mayCancel = handsOver && this.calls.tags.size === 1 && this.unsettledCount === this.calls.prefetch;
      this.retire();
    }
    return Promise.resolve();
  }

  override settle(delivery: Delivery, outcome: Outcome): void {
    if (delivery.retry) void this.requeueLater(delivery, delivery.retry);
    else this.settleNow(delivery, outcome);
  }

  /** Holds the message during its backoff, which keeps this consumer active. A consumer timeout shortens the wait. */
  private async requeueLater(delivery: Delivery, retry: RetryInPlace): Promise<void> {
    const endAt = Math.min(
      performance.now() + retry.delayMs,
      delivery.receivedAt + USABLE_SHARE_OF_TIMEOUT * this.likelyTimeoutMs,
    );
    // Another replica may receive the message next, and must know its attempt by then.
    await this.rules?.attempts.record(delivery, retry);
    delivery.message.content = Buffer.alloc(0);
    const closed = new Notifier();
    const stopWatching = this.onClosed(() => closed.notify());
    await closed.until(() => !this.channel.open, endAt - performance.now());
    stopWatching();
    if (this.settlements.unsettled.has(delivery)) this.settleNow(delivery, 'requeue');
  }

  private settleNow(delivery: Delivery, outcome: Outcome): void {
    const losesPlace = outcome === 'requeue' && this.isQuorum && this.channel.dialect.nackLosesPlace;
    if (losesPlace && this.unsettledCount === 1) void this.cancel();
    if (!this.retiring || outcome === 'ack' || outcome === 'reject') return super.settle(delivery, outcome);
    this.toRequeue.add(delivery);
    this.mayCancel = false;
    this.releaseIfDone();
  }

  protected override get done(): boolean {
    return this.retiring && this.unsettledCount === this.toRequeue.size;
  }

  protected override flush(): void {
    if (this.mayCancel && this.settlements.unsent.size > 0) {
      this.mayCancel = false;
      // If every delivery is settled in this flush, send the cancel first. Otherwise, the acks would free credit and
      // fetch messages that would have to be requeued.
      if (this.settlements.unsent.size === this.unsettledCount)
        for (const tag of this.calls.tags) void super.cancel(tag);
    }
    super.flush();
  }

  protected override async release(): Promise<void> {
    if (!this.consuming && this.toRequeue.size === 0) return super.release();
    if (this.isQuorum && this.settlements.framesWritten > MAX_FRAMES_WITHOUT_LINGER) await pause(LINGER_MS);
    await this.channel.closeAndWait();
  }
}

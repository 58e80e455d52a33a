import type { Channel as AmqpChannel, ConsumeMessage } from 'amqplib';
import { failedDeliveries } from '../../dialect/delivery-counts.js';
import type { Delivery, Outcome } from '../delivery.js';

/** Tracks a channel's unsettled deliveries, and writes their acks, nacks and rejects to the broker. */
export class Settlements {
  /** Ordered by delivery tag. */
  readonly unsettled = new Set<Delivery>();
  /** Deliveries that are settled in the gateway, but whose settlement is not yet written to the broker. */
  readonly unsent = new Map<Delivery, Outcome>();
  framesWritten = 0;

  /** @param lastSafeCount the number of failed deliveries at which one more failure could drop the message */
  constructor(
    private readonly raw: AmqpChannel,
    readonly lastSafeCount: number,
  ) {}

  /** Returns whether any message was requeued. */
  write(): boolean {
    const { unsettled, unsent } = this;
    // One frame acks the oldest deliveries, up to the first one that is not being acked.
    let upTo: Delivery | undefined;
    for (const delivery of unsettled) {
      if (unsent.get(delivery) !== 'ack') break;
      unsent.delete(delivery);
      unsettled.delete(delivery);
      upTo = delivery;
    }
    this.framesWritten += unsent.size + (upTo ? 1 : 0);
    try {
      if (upTo) this.raw.ack(upTo.message as ConsumeMessage, true);
      for (const [{ message }, outcome] of unsent) this.writeOne(message as ConsumeMessage, outcome);
    } catch {
      // The channel is closing, so the broker requeues the deliveries. `ConsumerChannel.sync` reports the failure.
    }
    let requeued = false;
    for (const [delivery, outcome] of unsent) {
      unsettled.delete(delivery);
      requeued ||= outcome === 'requeue' || outcome === 'give-back';
    }
    unsent.clear();
    return requeued;
  }

  loseAll(): void {
    for (const delivery of this.unsettled) delivery.lose();
    this.unsettled.clear();
    this.unsent.clear();
  }

  private writeOne(message: ConsumeMessage, outcome: Outcome): void {
    // From RabbitMQ 4.3, a nack does not count against the delivery limit. Using it here keeps a message that fails
    // repeatedly in its position, just below the limit.
    const nearLimit = outcome === 'requeue' && failedDeliveries(message) + 1 >= this.lastSafeCount;
    if (outcome === 'ack') this.raw.ack(message);
    else if (outcome === 'give-back' || nearLimit) this.raw.nack(message, false, true);
    else this.raw.reject(message, outcome === 'requeue');
  }
}

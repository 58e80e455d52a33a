import type { Channel as AmqpChannel, ConsumeMessage } from 'amqplib';
import { failedDeliveries } from '../../dialect/delivery-counts.js';
import type { Delivery, Outcome } from '../delivery.js';

/** Which of a channel's deliveries the broker still waits to hear of, and the frames that tell it. */
export class Settlements {
  /** In the order of their tags. */
  readonly unsettled = new Set<Delivery>();
  /** Settled here, and not yet written to the broker. */
  readonly unsent = new Map<Delivery, Outcome>();
  framesWritten = 0;

  /** @param lastSafeCount the count of failed deliveries from which one more could be a message's last */
  constructor(
    private readonly raw: AmqpChannel,
    readonly lastSafeCount: number,
  ) {}

  write(): void {
    const { unsettled, unsent } = this;
    // The oldest deliveries are acked in one frame, as far as they run without a break.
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
      // The channel is closing, so the broker takes the deliveries back. Its `sync` reports that.
    }
    for (const delivery of unsent.keys()) unsettled.delete(delivery);
    unsent.clear();
  }

  loseAll(): void {
    for (const delivery of this.unsettled) delivery.lose();
    this.unsettled.clear();
    this.unsent.clear();
  }

  private writeOne(message: ConsumeMessage, outcome: Outcome): void {
    // Where a nack is free, it keeps a message that fails again and again in its place, just short of the limit.
    const spared = outcome === 'requeue' && failedDeliveries(message) + 1 >= this.lastSafeCount;
    if (outcome === 'ack') this.raw.ack(message);
    else if (outcome === 'give-back' || spared) this.raw.nack(message, false, true);
    else this.raw.reject(message, outcome === 'requeue');
  }
}

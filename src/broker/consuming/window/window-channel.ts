import { nextLoopIteration } from '../../../core/lifecycle/waiting.js';
import { brokerUnavailable } from '../../dialect/broker-errors.js';
import { failedDeliveries, returnsOf } from '../../dialect/delivery-counts.js';
import { type Consumer, ConsumerChannel } from '../channel/consumer-channel.js';
import type { Delivery } from '../delivery.js';

/** An estimate of the memory that a held message needs apart from its contents. */
export const MESSAGE_OVERHEAD_BYTES = 1024;
const HIGHEST_PRIORITY = 1_000_000;

/** The channel of a `Window`. Its messages are charged to the queue, because no caller has received them yet. */
export class WindowChannel extends ConsumerChannel {
  /** Set once the consumer may be cancelled before the channel closes. No other consumer may be waiting then. */
  private cancelsEarly = false;
  private lastCommit: Promise<unknown> = Promise.resolve();
  private nextCommit?: Promise<void>;

  /** Whether a delivery limit applies to the queue, either its own or the broker's default. */
  get hasLimit(): boolean {
    return Math.min(this.deliveryLimit, this.settlements.lastSafeCount) < Infinity;
  }

  /** Whether `consumeNext` can overtake the consumers that are already waiting. */
  get canOvertake(): boolean {
    return this.isQuorum && this.channel.dialect.prioritisesWaitingConsumers;
  }

  /** Whether one more return to the queue would drop the message, or send it to the dead queue. */
  isWorn(delivery: Delivery): boolean {
    return this.isAtLimit(delivery) || failedDeliveries(delivery.message) + 1 >= this.settlements.lastSafeCount;
  }

  returnsOf({ message }: Delivery): number {
    return this.isQuorum ? returnsOf(message, this.channel.dialect.nackIsFree) : 0;
  }

  /** Starts a consumer that becomes the active one as soon as the current one is cancelled. */
  consumeNext(prefetch: number, consumer: Consumer): Promise<string> {
    return this.consume(prefetch, consumer, { ...this.queueArguments(), 'x-priority': HIGHEST_PRIORITY });
  }

  async prepareToCancel(): Promise<void> {
    this.cancelsEarly = true;
    await this.lastCommit;
  }

  /**
   * Returns once the queue itself has every settlement made so far. `sync` is not enough for a quorum queue, because the
   * broker's channel buffers acks under load, and discards them if the connection is lost.
   */
  commit(): Promise<void> {
    if (!this.isQuorum) return this.sync();
    this.nextCommit ??= Promise.all([this.lastCommit, nextLoopIteration()]).then(() => {
      this.nextCommit = undefined;
      return this.cancelsEarly ? this.sync() : this.passThroughLog();
    });
    this.lastCommit = this.nextCommit.catch(() => undefined);
    return this.nextCommit;
  }

  override countBytes(change: number): void {
    super.countBytes(change + Math.sign(change) * MESSAGE_OVERHEAD_BYTES, this.queue);
  }

  /**
   * Starts and cancels a consumer that only waits. The queue answers each call after it has committed it. The first call
   * therefore makes the broker's channel send its buffered acks, and the second one is committed after them.
   */
  private async passThroughLog(): Promise<void> {
    this.flush();
    // It receives a message only if the queue was replaced by one without a single active consumer. A later ack would
    // then cover that message too.
    const receive = (): void => this.close();
    await this.calls.cancel(await this.calls.consume(this.calls.prefetch, receive, this.queueArguments()));
    if (!this.channel.open) throw this.failure ?? brokerUnavailable('The channel is closing');
  }
}

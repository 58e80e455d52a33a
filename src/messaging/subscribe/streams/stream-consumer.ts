import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { refusedAsNotStream, STREAM_OFFSET } from '../../../broker/dialect/arguments.js';
import { brokerUnavailable, refusalBehind } from '../../../broker/dialect/broker-errors.js';
import { InOrder } from '../../../core/lifecycle/in-order.js';
import { Notifier } from '../../../core/lifecycle/waiting.js';
import type { Budget } from '../../../core/limits/budget.js';
import { isLarge } from '../../../core/message/to-delivery.js';
import { Problem, quote } from '../../../core/problem/problem.js';
import { StreamEntry } from './stream-cursor.js';

export type StreamStart = 'first' | 'last' | number | Date;

const FIRST_OFFSET_WAIT_MS = 5000;

type Receive = (entry: StreamEntry, delivery: Delivery) => void;
type Admits = (entry: StreamEntry, delivery: Delivery) => boolean;

function offsetArgument(start: StreamStart): unknown {
  if (start instanceof Date) return { '!': 'timestamp', value: Math.floor(start.getTime() / 1000) };
  return typeof start === 'number' ? { '!': 'long', value: start } : start;
}

/** A consumer of a stream queue, on a channel of its own. */
export class StreamConsumer {
  /** Notifies when the consumer ends. The consumer's owner also uses it for its own conditions. */
  readonly notifier = new Notifier();
  /** Whether the broker cancelled the consumer. */
  cancelled = false;

  private readonly arrivals = new InOrder();
  /** The offset that should come next, if that is known. */
  private expected?: number;
  private closed = false;
  private running?: { tag: string; receive: Receive };
  private lastArrived?: number;
  private oldest = { offset: Infinity, checkedAt: -Infinity };

  private constructor(
    readonly channel: ConsumerChannel,
    private readonly consumers: Consumers,
    private readonly converting: Budget,
  ) {
    channel.onClosed(() => this.notifier.notify());
  }

  static async open(consumers: Consumers, converting: Budget, name: string): Promise<StreamConsumer> {
    return new StreamConsumer(await consumers.openAside(name, 'stream'), consumers, converting);
  }

  get ended(): boolean {
    return this.cancelled || !this.channel.open;
  }

  /** Stops delivering entries immediately, including entries that have already arrived. */
  close(): void {
    this.closed = true;
    this.channel.close();
  }

  async closeAndWait(): Promise<void> {
    this.closed = true;
    // RabbitMQ 3.10 keeps listing a stream's consumer if its channel closes without a cancel.
    if (this.running) await this.channel.cancel(this.running.tag);
    this.close();
    await this.notifier.until(() => this.channel.failure !== undefined);
  }

  /** Resolves once every entry that has arrived has been delivered to `receive`, even if the channel has closed. */
  flushed(): Promise<void> {
    return this.arrivals.idle;
  }

  /** Resolves once every entry that the broker has sent so far has been delivered to `receive`. */
  async sync(): Promise<void> {
    await this.channel.sync();
    await this.flushed();
  }

  /**
   * Starts consuming. An ack does not remove a message from a stream, and only lets the broker send another.
   * @param admits is called as soon as a delivery arrives, whereas `receive` may have to wait for earlier deliveries
   */
  start(start: StreamStart, prefetch: number, receive: Receive, admits?: Admits): Promise<void> {
    if (typeof start === 'number') this.expected = start;
    return this.consume(start, prefetch, (entry, delivery) => {
      this.lastArrived = entry.offset;
      if (admits?.(entry, delivery) ?? true) this.arrivals.run(() => this.deliver(entry, delivery, receive));
    });
  }

  /** Resumes after the last message that arrived. This needs a new consumer, because a consumer's prefetch is fixed. */
  async resize(prefetch: number): Promise<void> {
    if (!this.running || this.lastArrived === undefined) return;
    await this.channel.cancel(this.running.tag);
    await this.consume(this.lastArrived + 1, prefetch, this.running.receive);
  }

  /**
   * Delivers an entry, after checking whether any skipped offsets held messages. The broker uses one offset for itself
   * at the end of each segment, and more for data that other readers ask it to store.
   */
  private deliver(entry: StreamEntry, delivery: Delivery, receive: Receive): Promise<void> | void {
    if (this.closed) return;
    const { expected = entry.offset } = this;
    const skipped = entry.offset - expected;
    this.expected = entry.offset + 1;
    if (skipped === 1) entry.contiguousFrom = expected;
    const { converting, channel } = this;
    // If the budget is full, a large body is converted without yielding when it is sent.
    const slow = isLarge(entry.message) && converting.admits(channel.queue, entry.bytes);
    if (skipped <= 1 && !slow) return receive(entry, delivery);
    if (slow) converting.add(channel.queue, entry.bytes);
    return (async (): Promise<void> => {
      // Retention removes the oldest messages first. If an earlier message still exists, no skipped offset was removed.
      if (skipped > 1 && (await this.oldestOffset(delivery.receivedAt)) < expected) entry.contiguousFrom = expected;
      if (slow) await entry.prepare().finally(() => converting.add(channel.queue, -entry.bytes));
      if (!this.closed) receive(entry, delivery);
    })();
  }

  /** Returns the oldest offset that the stream had at some time after `since`, or Infinity if it cannot be found. */
  private async oldestOffset(since: number): Promise<number> {
    if (this.oldest.checkedAt > since) return this.oldest.offset;
    const oldest = { offset: Infinity, checkedAt: performance.now() };
    const reader = await StreamConsumer.open(this.consumers, this.converting, this.channel.queue).catch(
      () => undefined,
    );
    if (!reader) return Infinity;
    const note = ({ offset }: StreamEntry): void => {
      oldest.offset = Math.min(oldest.offset, offset);
      reader.notifier.notify();
    };
    await reader.consume('first', 1, note).catch(() => undefined);
    await reader.notifier.until(() => oldest.offset < Infinity || reader.ended, FIRST_OFFSET_WAIT_MS);
    reader.close();
    this.oldest = oldest;
    return oldest.offset;
  }

  private async consume(start: StreamStart, prefetch: number, receive: Receive): Promise<void> {
    const consumer = {
      onDelivery: (delivery: Delivery): void => receive(new StreamEntry(delivery.message, delivery.bytes), delivery),
      onCancelled: (): void => {
        this.cancelled = true;
        this.notifier.notify();
      },
    };
    try {
      const tag = await this.channel.consume(prefetch, consumer, { [STREAM_OFFSET]: offsetArgument(start) });
      this.running = { tag, receive };
    } catch (error) {
      if (refusedAsNotStream(error)) {
        throw new Problem(
          'wrong-queue-type',
          `${quote(this.channel.queue)} is not a stream. Read it with GET /v1/queues/{queue}/events.`,
        );
      }
      throw refusalBehind(error)?.streamNotRunning ? brokerUnavailable('The stream is not running yet') : error;
    }
  }
}

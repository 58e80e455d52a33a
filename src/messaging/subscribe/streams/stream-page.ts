import type { Delivery } from '../../../broker/consuming/delivery.js';
import type { MessageSizes } from '../../../broker/consuming/message-sizes.js';
import type { StreamConsumer, StreamStart } from './stream-consumer.js';
import type { StreamEntry } from './stream-cursor.js';

// The broker holds a consumer's whole prefetch in memory, and AMQP limits a prefetch only by count. The prefetch is
// therefore 1 until a message size is known. It never exceeds this, because later messages can be larger than any so
// far.
const MAX_PREFETCH = 100;
// The memory that an entry uses in addition to its body.
const OVERHEAD_BYTES = 500;
// A page ends early if the broker sends nothing during this many waits, each followed by a round trip.
const QUIET_WAITS = 3;
const QUIET_WAIT_MS = 25;

export interface PageRequest {
  start: StreamStart;
  /** The approximate size of the page. A page has at least one message, if the stream has one to read. */
  bytes: number;
  /** The page also ends once it has reached this offset. */
  lastOffset: number;
  /** The sizes of the stream's messages. The page records the size of each message that it receives. */
  sizes: MessageSizes;
}

/** Reads one page of a stream, with a consumer that exists only for that page. */
export class StreamPage {
  private readonly entries: StreamEntry[] = [];
  private bytes = 0;
  private arrived = 0;
  /** How many messages the broker may still send. */
  private credit: number;
  private complete = false;

  private constructor(
    private readonly consumer: StreamConsumer,
    private readonly request: PageRequest,
  ) {
    const { sizes, bytes } = request;
    this.credit = sizes.known ? Math.min(MAX_PREFETCH, sizes.fit(bytes)) : 1;
  }

  /** Returns the page after closing the consumer. Throws only if no message was received. */
  static async read(consumer: StreamConsumer, request: PageRequest, signal: AbortSignal): Promise<StreamEntry[]> {
    try {
      return signal.aborted ? [] : await new StreamPage(consumer, request).fill(signal);
    } finally {
      await consumer.closeAndWait();
    }
  }

  private async fill(signal: AbortSignal): Promise<StreamEntry[]> {
    const { consumer, entries } = this;
    const receive = (entry: StreamEntry): void => void entries.push(entry);
    await consumer.start(this.request.start, this.credit, receive, (entry, delivery) => this.admit(entry, delivery));
    const isOver = (): boolean => this.complete || consumer.ended || signal.aborted;
    for (let quiet = 0; quiet < QUIET_WAITS;) {
      const before = this.arrived;
      if (await consumer.notifier.until(isOver, QUIET_WAIT_MS, signal)) break;
      // The broker's response arrives after any message that is in transit. If the call fails, the consumer has ended.
      if (this.arrived === before) await consumer.channel.sync().catch(() => undefined);
      quiet = this.arrived === before ? quiet + 1 : 0;
    }
    this.complete = true;
    await consumer.flushed();
    if (entries.length === 0 && consumer.ended) throw await consumer.channel.whyCancelled();
    return entries;
  }

  /** Drops the messages that do not fit. Reading does not remove them from the stream, so the next page reads them. */
  private admit({ offset }: StreamEntry, delivery: Delivery): boolean {
    const { request, consumer } = this;
    request.sizes.note(delivery.bytes);
    if (this.complete) {
      delivery.discard();
      return false;
    }
    this.arrived++;
    this.bytes += delivery.bytes + OVERHEAD_BYTES;
    const expectedBytes = (this.bytes / this.arrived) * (this.arrived + this.credit);
    // Each ack lets the broker send one more message.
    if (expectedBytes <= request.bytes) delivery.settle('ack');
    else this.credit--;
    this.complete = this.credit === 0 || this.bytes >= 2 * request.bytes || offset >= request.lastOffset;
    if (this.complete) consumer.notifier.notify();
    return true;
  }
}

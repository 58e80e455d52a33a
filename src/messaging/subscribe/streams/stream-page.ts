import type { Delivery } from '../../../broker/consuming/delivery.js';
import type { MessageSizes } from '../../../broker/consuming/message-sizes.js';
import type { StreamConsumer, StreamStart } from './stream-consumer.js';
import type { StreamEntry } from './stream-cursor.js';

// The broker holds a consumer's whole prefetch in memory, and AMQP limits it by count alone. So it is 1 until a size is
// known, and never more than this, since the next messages can be larger than any before.
const MAX_PREFETCH = 100;
// What an entry costs beside its body.
const OVERHEAD_BYTES = 500;
// A page ends early if the broker sends nothing for this many waits, with a round trip after each.
const QUIET_WAITS = 3;
const QUIET_WAIT_MS = 25;

export interface PageRequest {
  start: StreamStart;
  /** The page ends at about this size. It has at least one message, if there is one. */
  bytes: number;
  /** The page also ends once it has reached this offset. */
  lastOffset: number;
  /** Of the stream's messages. The page adds what it sees. */
  sizes: MessageSizes;
}

/** Reads a part of a stream, with a consumer that lasts only that long. */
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

  /** Returns once it has closed the consumer. It throws only if it got no message. */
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
      // The answer comes after any message that is on its way. If it fails, the consumer has ended.
      if (this.arrived === before) await consumer.channel.sync().catch(() => undefined);
      quiet = this.arrived === before ? quiet + 1 : 0;
    }
    this.complete = true;
    await consumer.passedOn();
    if (entries.length === 0 && consumer.ended) throw await consumer.channel.whyCancelled();
    return entries;
  }

  /** Reading a stream takes nothing from it, so what does not fit is dropped here and read again for the next page. */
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
    // An ack asks for one more.
    if (expectedBytes <= request.bytes) delivery.settle('ack');
    else this.credit--;
    this.complete = this.credit === 0 || this.bytes >= 2 * request.bytes || offset >= request.lastOffset;
    if (this.complete) consumer.notifier.notify();
    return true;
  }
}

import type { Broker } from '../../../broker/broker.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { MessageSizes } from '../../../broker/consuming/message-sizes.js';
import { brokerUnavailable, refusalBehind } from '../../../broker/dialect/broker-errors.js';
import { Notifier } from '../../../core/lifecycle/waiting.js';
import type { Budget } from '../../../core/limits/budget.js';
import { lengthOf, toBuffers } from '../../../core/message/text.js';
import { FlushScheduler } from '../flush-scheduler.js';
import { SharedConsumer } from '../shared-consumer.js';
import { RecentEntries } from './recent-entries.js';
import { StreamConsumer } from './stream-consumer.js';
import type { StreamCursor, StreamEntry } from './stream-cursor.js';

// The broker holds a consumer's whole prefetch in memory, so that follows the size of the messages.
const MAX_PREFETCH = 1000;
const PREFETCH_BYTES = 16 * 1024 * 1024;
const LINGER_MS = 1000;
const LAST_CHUNK_WAIT_MS = 75;

interface Write {
  bytes: Buffer[];
  count: number;
  next?: number;
}

/** Events already built in one flush, by the cursor's view and place. */
type Built = Map<string, Write>;

/** This replica's one consumer at the end of a stream, shared by every client that has caught up. */
export class StreamTail extends SharedConsumer {
  readonly recent = new RecentEntries();
  readonly sizes = new MessageSizes();
  /** Notifies when the stream has new messages. */
  readonly grown = new Notifier();
  private prefetch = MAX_PREFETCH;
  private readonly cursors = new Set<StreamCursor>();
  /** The cursors being fed from memory, each with the call that hands it back to its reader. */
  private readonly followers = new Map<StreamCursor, () => void>();
  private readonly flushes = new FlushScheduler(() => this.flush());
  private knownEnd = 0;
  /** Whether its clients are owed a `ready`. Another reader's crash is mended at once, and is none of their concern. */
  private hadOutage = false;

  constructor(
    readonly name: string,
    broker: Broker,
    private readonly consumers: Consumers,
    private readonly converting: Budget,
    private readonly allowance: () => number,
    onEnded: () => void,
  ) {
    super(broker, onEnded, LINGER_MS);
  }

  openConsumer(): Promise<StreamConsumer> {
    return StreamConsumer.open(this.consumers, this.converting, this.name);
  }

  /** @param read must return once the signal aborts */
  serve(cursor: StreamCursor, read: (signal: AbortSignal) => Promise<void>): Promise<void> {
    const { stream } = cursor;
    return this.admit(stream, async () => {
      const leaving = new AbortController();
      void this.changed.until(() => this.ended, undefined, stream.signal).then(() => leaving.abort(null));
      this.cursors.add(cursor);
      await read(leaving.signal).finally(() => this.cursors.delete(cursor));
    });
  }

  canServe({ next }: StreamCursor): boolean {
    return next !== undefined && next >= this.recent.floor;
  }

  /** Feeds the cursor from memory, and returns if it falls further behind than that reaches. */
  async follow(cursor: StreamCursor, signal: AbortSignal): Promise<void> {
    let release = (): void => undefined;
    await new Promise<void>((resolve) => {
      release = (): void => resolve();
      signal.addEventListener('abort', release);
      this.followers.set(cursor, release);
      this.flushes.request();
    });
    signal.removeEventListener('abort', release);
    this.followers.delete(cursor);
  }

  protected async session(signal: AbortSignal): Promise<void> {
    const consumer = await this.openConsumer();
    try {
      // The end is found anew after an outage. Clients that this leaves behind catch up on their own.
      this.knownEnd = Math.max(this.knownEnd, this.recent.end);
      this.recent.clear();
      await this.start(consumer);
      await this.locateEnd(consumer, signal);
      if (signal.aborted) return;
      // Its clients' offsets mean nothing now. They learn of the gap when they reconnect.
      if (this.recent.end < this.knownEnd) return this.fail(brokerUnavailable('The stream is shorter than it was'));
      if (this.hadOutage) for (const { stream } of this.cursors) if (stream.opened) stream.ready();
      this.hadOutage = false;
      this.goLive();
      this.flushes.request();
      while (!consumer.ended) {
        if (!(await consumer.notifier.until(() => consumer.ended || this.needsResizing, undefined, signal))) return;
        this.prefetch = this.fittingPrefetch;
        if (!consumer.ended) await consumer.resize(this.prefetch);
      }
      const failure = await consumer.channel.whyCancelled();
      // The stream may have been deleted and declared anew, with other offsets. Clients that reconnect find that out.
      if (consumer.cancelled) this.fail(failure);
      throw failure;
    } catch (error) {
      this.hadOutage ||= !refusalBehind(error)?.crash;
      throw error;
    } finally {
      consumer.close();
    }
  }

  private get fittingPrefetch(): number {
    return Math.min(MAX_PREFETCH, this.sizes.fit(PREFETCH_BYTES));
  }

  private get needsResizing(): boolean {
    const ratio = this.fittingPrefetch / this.prefetch;
    return this.recent.end > 0 && this.sizes.known && (ratio <= 1 / 2 || ratio >= 4);
  }

  private start(consumer: StreamConsumer): Promise<void> {
    const receive = (entry: StreamEntry, delivery: Delivery): void => {
      const isFirst = this.recent.end === 0;
      delivery.detach();
      delivery.settle('ack');
      this.sizes.note(entry.bytes);
      this.recent.add(entry);
      this.flushes.request();
      if (isFirst || this.needsResizing) consumer.notifier.notify();
    };
    return consumer.start('last', this.prefetch, receive);
  }

  /**
   * AMQP cannot ask for a stream's last offset, but starting from `last` delivers the final chunk. If that is slow
   * and the stream is taken for empty, clients get old messages; they never miss one.
   */
  private async locateEnd(consumer: StreamConsumer, signal: AbortSignal): Promise<void> {
    const { channel, notifier } = consumer;
    const { recent } = this;
    // The count lags by seconds, so it can show that there are messages, but not that there are none.
    const rounds = (await channel.countReady()) > 0 ? 60 : 3;
    for (let round = 0; round < rounds && recent.end === 0 && !signal.aborted; round++) {
      await notifier.until(() => recent.end > 0, LAST_CHUNK_WAIT_MS);
      await consumer.sync();
    }
    for (let round = 0, before = -1; round < 10 && recent.end !== before; round++) {
      before = recent.end;
      await consumer.sync();
    }
  }

  private flush(): void {
    const built: Built = new Map();
    if (this.live) for (const [cursor, release] of this.followers) this.feed(cursor, release, built);
    this.recent.trim(this.allowance());
    this.grown.notify();
  }

  private feed(cursor: StreamCursor, release: () => void, built: Built): void {
    const { next = 0, stream } = cursor;
    if (cursor.writing || next >= this.recent.end) return;
    if (!this.canServe(cursor)) return release();
    const key = `${next}${cursor.view}`;
    const write = built.get(key) ?? this.build(cursor, next);
    built.set(key, write);
    cursor.next = write.next;
    const feedAgain = (): void => {
      cursor.writing = false;
      if ((cursor.next ?? 0) < this.recent.end) this.flushes.request();
    };
    if (lengthOf(write.bytes) === 0) return feedAgain();
    cursor.writing = true;
    stream.deliver(write.bytes, write.count, feedAgain);
  }

  private build(cursor: StreamCursor, from: number): Write {
    const { events, count } = cursor.advance(this.recent.from(from));
    return { bytes: toBuffers(events), count, next: cursor.next };
  }
}

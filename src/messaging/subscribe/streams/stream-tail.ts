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

// The broker holds a consumer's whole prefetch in memory, so the prefetch adapts to the size of the messages.
const MAX_PREFETCH = 1000;
const PREFETCH_BYTES = 16 * 1024 * 1024;
const LINGER_MS = 1000;
const LAST_CHUNK_WAIT_MS = 75;

interface Write {
  bytes: Buffer[];
  count: number;
  next?: number;
}

/** The events already built during one flush, keyed by the cursor's position and view. */
type Built = Map<string, Write>;

/** This replica's one consumer at the end of a stream, shared by every client that has caught up. */
export class StreamTail extends SharedConsumer {
  readonly recent = new RecentEntries();
  readonly sizes = new MessageSizes();
  /** Notifies when the stream has new messages. */
  readonly grown = new Notifier();
  private prefetch = MAX_PREFETCH;
  private readonly cursors = new Set<StreamCursor>();
  /** The cursors that are served from memory, each with the function that ends its `follow` call. */
  private readonly followers = new Map<StreamCursor, () => void>();
  private readonly flushes = new FlushScheduler(() => this.flush());
  private knownEnd = 0;
  /**
   * Whether clients must receive `ready` again. A broker crash that another reader caused does not count, because the
   * tail recovers from it immediately and its clients are not affected.
   */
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

  /** Serves the cursor from memory. Returns if the cursor falls behind the oldest entry in memory. */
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
      // After an outage, the tail locates the end again. Clients that are then behind it catch up separately.
      this.knownEnd = Math.max(this.knownEnd, this.recent.end);
      this.recent.clear();
      await this.start(consumer);
      await this.locateEnd(consumer, signal);
      if (signal.aborted) return;
      // If the stream has shrunk, the clients' offsets are invalid. They receive a `gap` event when they reconnect.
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
      // The stream may have been deleted and declared again, with different offsets. A reconnect detects that.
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
   * AMQP cannot query a stream's last offset, but a consumer that starts from `last` receives the final chunk. If that
   * chunk is slow to arrive, the stream is treated as empty. Clients then receive old messages, but never miss one.
   */
  private async locateEnd(consumer: StreamConsumer, signal: AbortSignal): Promise<void> {
    const { channel, notifier } = consumer;
    const { recent } = this;
    // The count lags by seconds, so it can prove that the stream has messages, but not that the stream is empty.
    const maxAttempts = (await channel.countReady()) > 0 ? 60 : 3;
    for (let attempt = 0; attempt < maxAttempts && recent.end === 0 && !signal.aborted; attempt++) {
      await notifier.until(() => recent.end > 0, LAST_CHUNK_WAIT_MS);
      await consumer.sync();
    }
    for (let attempt = 0, before = -1; attempt < 10 && recent.end !== before; attempt++) {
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

import { Injectable } from '@nestjs/common';
import { SMALL_BYTES } from '../../../core/input/steps.js';
import { Notifier } from '../../../core/lifecycle/waiting.js';
import { Budget } from '../../../core/limits/budget.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Slots } from '../../../core/limits/slots.js';
import { lengthOf } from '../../../core/message/text.js';
import type { StreamStart } from './stream-consumer.js';
import type { StreamCursor, StreamEntry } from './stream-cursor.js';
import { StreamPage } from './stream-page.js';
import type { StreamTail } from './stream-tail.js';

// These limit the channels that replays use, and the memory that replays use on the broker.
const MAX_CONCURRENT_READS = 4;
const READS_PER_GROUP = 2;
const PAGE_BYTES = 4 * 1024 * 1024;
const FAST_READ_MS = 2000;
const EXEMPTION_INTERVAL_MS = 2000;

/** A client whose position is older than the entries that the tail keeps in memory. */
export interface Replay {
  readonly account: string;
  readonly tail: StreamTail;
  readonly cursor: StreamCursor;
  /** Where to begin while the cursor has no offset. */
  readonly start: StreamStart;
  /** Whether the client read its last page quickly. Such a client never waits for slower clients. */
  keepsUp?: boolean;
}

interface SentPage {
  wasEmpty: boolean;
  written?: Promise<void>;
}

/** A group consists of one caller's replays of one stream. */
const groupOf = ({ account, tail }: Replay): string => `${account}\n${tail.name}`;

/**
 * Reads the older messages of streams for clients, one page at a time. A client gets its next page after it has read
 * the previous one, and holds nothing on the broker in between.
 */
@Injectable()
export class CatchUp {
  private readonly reads = new Slots(MAX_CONCURRENT_READS, READS_PER_GROUP);
  /** The bytes that each group's clients have not read yet. */
  private readonly unread = new Budget(Infinity, { shared: false });
  private readonly pageRead = new Notifier();
  private lastExemptionAt = -Infinity;
  /**
   * A group with more unread bytes than this gets only small pages, so that many slow replays do not cause each other
   * to be disconnected.
   */
  private readonly bytesPerGroup: number;

  constructor(held: HeldBytes) {
    this.bytesPerGroup = held.unsentEventsLimit / 4;
  }

  /** Returns false if the stream had no message to send. */
  async sendPage(replay: Replay, signal: AbortSignal): Promise<boolean> {
    const isExempt = replay.keepsUp || (await this.waitForCapacity(replay, signal));
    const page = await this.reads.run(groupOf(replay), () => this.readAndSend(replay, isExempt, signal), { signal });
    const writtenAt = performance.now();
    await page.written;
    replay.keepsUp = page.written !== undefined && performance.now() - writtenAt < FAST_READ_MS;
    return !page.wasEmpty;
  }

  /**
   * Waits until the client's group has capacity for a page. Returns true if the client is allowed to continue without
   * it, which one client may do per interval. The extra pages eventually cause the gateway to disconnect the clients
   * that have stopped reading.
   */
  private async waitForCapacity(replay: Replay, signal: AbortSignal): Promise<boolean> {
    while (
      !(await this.pageRead.until(() => this.pageBytes(replay) > 0, EXEMPTION_INTERVAL_MS, signal)) &&
      !signal.aborted
    ) {
      if (performance.now() - this.lastExemptionAt < EXEMPTION_INTERVAL_MS) continue;
      this.lastExemptionAt = performance.now();
      return true;
    }
    return false;
  }

  /** Returns the size of the next page, or zero if the client must wait for its group to read earlier pages. */
  private pageBytes(replay: Replay): number {
    const available = this.bytesPerGroup - this.unread.usedBy(groupOf(replay));
    if (available > 0) return Math.max(SMALL_BYTES, Math.min(PAGE_BYTES, available / 4));
    return replay.tail.sizes.fit(2 * SMALL_BYTES) > 1 ? SMALL_BYTES : 0;
  }

  /** The write is not awaited here, because a slow client must not occupy the read slot. */
  private async readAndSend(replay: Replay, isExempt: boolean, signal: AbortSignal): Promise<SentPage> {
    const { tail, cursor, start } = replay;
    const bytes = Math.max(this.pageBytes(replay), isExempt ? SMALL_BYTES : 0);
    if (bytes === 0) return { wasEmpty: false };
    const { sizes, recent } = tail;
    const request = { start: cursor.next ?? start, bytes, lastOffset: recent.end - 1, sizes };
    const entries = await StreamPage.read(await tail.openConsumer(), request, signal);
    return { wasEmpty: entries.length === 0, written: this.write(replay, entries) };
  }

  private write(replay: Replay, entries: StreamEntry[]): Promise<void> | undefined {
    const [{ cursor }, group] = [replay, groupOf(replay)];
    const { events, count } = cursor.advance(entries.splice(0));
    const bytes = lengthOf(events);
    if (bytes === 0) return undefined;
    this.unread.add(group, bytes);
    return cursor.stream.deliverAndWait(events, count).then(() => {
      this.unread.add(group, -bytes);
      this.pageRead.notify();
    });
  }
}

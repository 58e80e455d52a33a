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

// These bound the channels that replays use, and what they make the broker hold in memory.
const READS_AT_ONCE = 4;
const READS_PER_GROUP = 2;
const PAGE_BYTES = 4 * 1024 * 1024;
const QUICK_MS = 2000;
const EXCEPTION_EVERY_MS = 2000;

/** A client that is further behind than the tail's memory reaches. */
export interface Replay {
  readonly account: string;
  readonly tail: StreamTail;
  readonly cursor: StreamCursor;
  /** Where to begin while the cursor has no offset. */
  readonly start: StreamStart;
  /** Whether it took its last page quickly. It then never waits for slower clients. */
  keepsUp?: boolean;
}

interface SentPage {
  wasEmpty: boolean;
  written?: Promise<void>;
}

/** One caller's replays of one stream. */
const groupOf = ({ account, tail }: Replay): string => `${account}\n${tail.name}`;

/**
 * Reads streams' past for clients, a page at a time. A client gets its next page once it has taken the last, and holds
 * nothing on the broker meanwhile.
 */
@Injectable()
export class CatchUp {
  private readonly reads = new Slots(READS_AT_ONCE, READS_PER_GROUP);
  /** The pages that each group's clients have not taken yet. */
  private readonly untaken = new Budget(Infinity, { shared: false });
  private readonly taken = new Notifier();
  private lastExceptionAt = -Infinity;
  /** Past this a group gets only small pages, so that many slow replays do not get each other cut off. */
  private readonly bytesPerGroup: number;

  constructor(held: HeldBytes) {
    this.bytesPerGroup = held.unsentEventsLimit / 4;
  }

  /** Returns false if the stream had no message to send. */
  async sendPage(replay: Replay, signal: AbortSignal): Promise<boolean> {
    const isExcepted = replay.keepsUp || (await this.waitForRoom(replay, signal));
    const page = await this.reads.run(groupOf(replay), () => this.readAndSend(replay, isExcepted, signal), { signal });
    const writtenAt = performance.now();
    await page.written;
    replay.keepsUp = page.written !== undefined && performance.now() - writtenAt < QUICK_MS;
    return !page.wasEmpty;
  }

  /** Returns true if there is none, and the client goes on all the same. Clients that have stopped reading are then cut off. */
  private async waitForRoom(replay: Replay, signal: AbortSignal): Promise<boolean> {
    while (!(await this.taken.until(() => this.pageBytes(replay) > 0, EXCEPTION_EVERY_MS, signal)) && !signal.aborted) {
      if (performance.now() - this.lastExceptionAt < EXCEPTION_EVERY_MS) continue;
      this.lastExceptionAt = performance.now();
      return true;
    }
    return false;
  }

  /** Zero if the client should wait until the others of its group have taken their pages. */
  private pageBytes(replay: Replay): number {
    const room = this.bytesPerGroup - this.untaken.usedBy(groupOf(replay));
    if (room > 0) return Math.max(SMALL_BYTES, Math.min(PAGE_BYTES, room / 4));
    return replay.tail.sizes.fit(2 * SMALL_BYTES) > 1 ? SMALL_BYTES : 0;
  }

  /** The write is not awaited here, since the slot must not wait for the client. */
  private async readAndSend(replay: Replay, isExcepted: boolean, signal: AbortSignal): Promise<SentPage> {
    const { tail, cursor, start } = replay;
    const bytes = Math.max(this.pageBytes(replay), isExcepted ? SMALL_BYTES : 0);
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
    this.untaken.add(group, bytes);
    return cursor.stream.deliverAndWait(events, count).then(() => {
      this.untaken.add(group, -bytes);
      this.taken.notify();
    });
  }
}

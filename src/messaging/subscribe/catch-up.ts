import { Injectable } from '@nestjs/common';
import { SMALL_BYTES } from '../../core/input/steps.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Budget } from '../../core/limits/budget.js';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import { Slots } from '../../core/limits/slots.js';
import { lengthOf } from '../../core/message/text.js';
import type { StreamStart } from './stream-consumer.js';
import type { StreamCursor, StreamEntry } from './stream-cursor.js';
import { StreamPage } from './stream-page.js';
import type { StreamTail } from './stream-tail.js';

// These bound the channels that replays use, and what they make the broker hold in memory.
const READS_AT_ONCE = 4;
const READS_PER_CALLER_AND_STREAM = 2;
const PAGE_BYTES = 4 * 1024 * 1024;

/** A client that is further behind than the tail's memory reaches. */
export interface Replay {
  readonly account: string;
  readonly tail: StreamTail;
  readonly cursor: StreamCursor;
  /** Where to begin while the cursor has no offset. */
  readonly start: StreamStart;
}

/**
 * Reads streams' past for clients, a page at a time. A client gets its next page once it has taken the last, and holds
 * nothing on the broker meanwhile.
 */
@Injectable()
export class CatchUp {
  private readonly reads = new Slots(READS_AT_ONCE, READS_PER_CALLER_AND_STREAM);
  /** The pages that each caller's clients have not taken yet. */
  private readonly untaken = new Budget(Infinity, { shared: false });
  private readonly taken = new Notifier();
  /** Past this a caller gets only small pages, so that replays alone get nobody cut off for being slow. */
  private readonly bytesPerCaller: number;

  constructor(held: HeldBytes) {
    this.bytesPerCaller = held.unsentEventsLimit / 4;
  }

  /** Returns false if the stream had no message to send. */
  async sendPage(replay: Replay, signal: AbortSignal): Promise<boolean> {
    const { account, tail } = replay;
    await this.taken.until(() => this.pageBytes(replay) > 0, undefined, signal);
    const page = await this.reads.run(`${account}\n${tail.name}`, () => this.readAndSend(replay, signal), { signal });
    await page.written;
    return !page.wasEmpty;
  }

  /** Zero if the client must wait until its caller's other clients have taken their pages. */
  private pageBytes({ account, tail: { sizes } }: Replay): number {
    const room = this.bytesPerCaller - this.untaken.usedBy(account);
    if (room > 0) return Math.max(SMALL_BYTES, Math.min(PAGE_BYTES, room / 4));
    return sizes.fit(2 * SMALL_BYTES) > 1 ? SMALL_BYTES : 0;
  }

  /** The write is not awaited here, since the slot must not wait for the client. */
  private async readAndSend(
    replay: Replay,
    signal: AbortSignal,
  ): Promise<{ wasEmpty: boolean; written?: Promise<void> }> {
    const { tail, cursor, start } = replay;
    const bytes = this.pageBytes(replay);
    if (bytes === 0) return { wasEmpty: false };
    const { sizes, recent } = tail;
    const request = { start: cursor.next ?? start, bytes, lastOffset: recent.end - 1, sizes };
    const entries = await StreamPage.read(await tail.openConsumer(), request, signal);
    return { wasEmpty: entries.length === 0, written: this.write(replay, entries) };
  }

  private write({ account, cursor }: Replay, entries: StreamEntry[]): Promise<void> | undefined {
    const { events, count } = cursor.advance(entries.splice(0));
    const bytes = lengthOf(events);
    if (bytes === 0) return undefined;
    this.untaken.add(account, bytes);
    return cursor.stream.deliverAndWait(events, count).then(() => {
      this.untaken.add(account, -bytes);
      this.taken.notify();
    });
  }
}

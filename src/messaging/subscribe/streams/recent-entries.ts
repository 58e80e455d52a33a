import type { StreamEntry } from './stream-cursor.js';

// The memory that an entry uses in addition to its body, for its objects and its event text.
const OVERHEAD_BYTES = 1000;
const WRITE_BYTES = 512 * 1024;

const costOf = (entry: StreamEntry): number => 2 * entry.bytes + OVERHEAD_BYTES;

/** The most recent entries of a stream, kept in memory for clients that are at or near its end. */
export class RecentEntries {
  /** The lowest offset that can be served from here. */
  floor = 0;
  /** The offset after the last entry. */
  end = 0;
  bytes = 0;
  private readonly entries: StreamEntry[] = [];

  clear(): void {
    this.entries.length = 0;
    this.bytes = 0;
    this.floor = 0;
    this.end = 0;
  }

  add(entry: StreamEntry): void {
    if (entry.offset < this.end) return;
    if (this.end === 0) this.floor = entry.offset;
    this.entries.push(entry);
    this.bytes += costOf(entry);
    this.end = entry.offset + 1;
  }

  /** Returns the entries that start at an offset, up to the size of one write. */
  from(offset: number): StreamEntry[] {
    const { entries } = this;
    // Offsets only increase, so the entry is at this index, or a little later if some offsets were skipped.
    let start = Math.max(0, entries.length - (this.end - offset));
    while ((entries[start]?.offset ?? Infinity) < offset) start++;
    let stop = start;
    for (let bytes = 0; stop < entries.length && bytes < WRITE_BYTES; stop++)
      bytes += costOf(entries[stop] as StreamEntry);
    return entries.slice(start, stop);
  }

  trim(allowance: number): void {
    if (this.bytes <= allowance) return;
    let dropped = 0;
    // Trim to well below the allowance, so that the array is not shifted for every new entry.
    while (this.bytes > allowance * 0.75 && dropped < this.entries.length) {
      const entry = this.entries[dropped++] as StreamEntry;
      this.bytes -= costOf(entry);
      this.floor = entry.offset + 1;
    }
    this.entries.splice(0, dropped);
  }
}

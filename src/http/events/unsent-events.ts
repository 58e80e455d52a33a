import { Injectable } from '@nestjs/common';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import type { Text } from '../../core/message/text.js';

// The memory that Node uses for each buffer queued on a socket, in addition to the buffer's content.
const PIECE_OVERHEAD_BYTES = 200;
// When usage exceeds the limit, it is reduced to this share, so that the clients are not sorted on every write.
const LOW_WATER_SHARE = 0.9;

export interface SlowClient {
  /** Closes the connection immediately, and discards the data that is buffered for it. */
  disconnect(): void;
}

interface Write {
  readonly text: Text;
  readonly at: number;
}

/**
 * Counts the events that are buffered in memory for slow clients. Bytes that several clients share are counted once.
 * Above the limit, it disconnects the clients that have left the most bytes unread for the longest.
 */
@Injectable()
export class UnsentEvents {
  private bytes = 0;
  /**
   * The size of the write that crossed the limit. It is exempt, so that a message larger than the limit can be sent.
   */
  private exemptBytes = 0;
  private readonly backlogs = new Map<SlowClient, { writes: Set<Write>; bytes: number }>();
  /** How many writes keep each block of memory alive. */
  private readonly referenceCounts = new Map<ArrayBufferLike, number>();

  constructor(private readonly held: HeldBytes) {
    held.include(() => this.bytes);
  }

  /** Counts a buffered write. Returns a function to call when the text has been flushed to the socket. */
  add(client: SlowClient, text: Text, length: number): () => void {
    const limit = this.held.unsentEventsLimit;
    const write = { text, at: performance.now() };
    const backlog = this.backlogs.get(client) ?? { writes: new Set(), bytes: 0 };
    this.backlogs.set(client, backlog);
    backlog.writes.add(write);
    backlog.bytes += length;
    this.exemptBytes = this.bytes > limit ? Math.max(this.exemptBytes, length) : length;
    this.count(text, 1);
    if (this.bytes - this.exemptBytes > limit) this.disconnectSlowest(limit * LOW_WATER_SHARE);
    return () => {
      if (!backlog.writes.delete(write)) return;
      backlog.bytes -= length;
      this.count(text, -1);
      if (backlog.writes.size === 0) this.backlogs.delete(client);
    };
  }

  /** Releases the writes of a client whose connection has closed. */
  remove(client: SlowClient): void {
    const writes = this.backlogs.get(client)?.writes;
    for (const { text } of writes ?? []) this.count(text, -1);
    writes?.clear();
    this.backlogs.delete(client);
  }

  private disconnectSlowest(targetBytes: number): void {
    const now = performance.now();
    const ranked = [...this.backlogs].map(([client, { writes, bytes }]) => {
      const [oldest] = writes;
      return { client, cost: bytes * (now - (oldest?.at ?? now)) };
    });
    for (const { client } of ranked.sort((a, b) => b.cost - a.cost)) {
      if (this.bytes - this.exemptBytes <= targetBytes) return;
      this.remove(client);
      client.disconnect();
    }
  }

  private count(text: Text, change: 1 | -1): void {
    if (typeof text === 'string') {
      this.bytes += change * (text.length + PIECE_OVERHEAD_BYTES);
      return;
    }
    for (const { buffer } of text) {
      const before = this.referenceCounts.get(buffer) ?? 0;
      const after = before + change;
      if (after === 0) this.referenceCounts.delete(buffer);
      else this.referenceCounts.set(buffer, after);
      this.bytes += change * (PIECE_OVERHEAD_BYTES + (before === 0 || after === 0 ? buffer.byteLength : 0));
    }
  }
}

import { Injectable } from '@nestjs/common';
import { HeldBytes } from '../../core/limits/held-bytes.js';
import type { Text } from '../../core/message/text.js';

// What Node keeps for each piece that waits in a socket, beside its bytes.
const PIECE_BYTES = 200;
// Once over the limit it goes down to this share, so that the clients are not sorted for every write.
const REFILL_SHARE = 0.9;

export interface SlowClient {
  /** Ends the connection at once, and with it all that waits for it. */
  cutOff(): void;
}

interface Write {
  readonly text: Text;
  readonly at: number;
}

/**
 * Counts the events that wait in memory for slow clients. Bytes that many clients wait for count once. Past the limit,
 * the clients that have kept the most bytes waiting for the longest are cut off.
 */
@Injectable()
export class UnsentEvents {
  private bytes = 0;
  /** The write that went past the limit does not count, or a message that is over the limit could never be sent. */
  private excused = 0;
  private readonly backlogs = new Map<SlowClient, { writes: Set<Write>; bytes: number }>();
  /** How many writes keep each block of memory alive. */
  private readonly users = new Map<ArrayBufferLike, number>();

  constructor(private readonly held: HeldBytes) {
    held.include(() => this.bytes);
  }

  /** Returns the function to call once the socket has taken the text. */
  add(client: SlowClient, text: Text, length: number): () => void {
    const limit = this.held.unsentEventsLimit;
    const write = { text, at: performance.now() };
    const backlog = this.backlogs.get(client) ?? { writes: new Set(), bytes: 0 };
    this.backlogs.set(client, backlog);
    backlog.writes.add(write);
    backlog.bytes += length;
    this.excused = this.bytes > limit ? Math.max(this.excused, length) : length;
    this.count(text, 1);
    if (this.bytes - this.excused > limit) this.cutOffSlowest(limit * REFILL_SHARE);
    return () => {
      if (!backlog.writes.delete(write)) return;
      backlog.bytes -= length;
      this.count(text, -1);
      if (backlog.writes.size === 0) this.backlogs.delete(client);
    };
  }

  /** For a client whose connection has ended. */
  remove(client: SlowClient): void {
    const writes = this.backlogs.get(client)?.writes;
    for (const { text } of writes ?? []) this.count(text, -1);
    writes?.clear();
    this.backlogs.delete(client);
  }

  private cutOffSlowest(goal: number): void {
    const now = performance.now();
    const ranked = [...this.backlogs].map(([client, { writes, bytes }]) => {
      const [oldest] = writes;
      return { client, cost: bytes * (now - (oldest?.at ?? now)) };
    });
    for (const { client } of ranked.sort((a, b) => b.cost - a.cost)) {
      if (this.bytes - this.excused <= goal) return;
      this.remove(client);
      client.cutOff();
    }
  }

  private count(text: Text, change: 1 | -1): void {
    if (typeof text === 'string') {
      this.bytes += change * (text.length + PIECE_BYTES);
      return;
    }
    for (const { buffer } of text) {
      const before = this.users.get(buffer) ?? 0;
      const after = before + change;
      if (after === 0) this.users.delete(buffer);
      else this.users.set(buffer, after);
      this.bytes += change * (PIECE_BYTES + (before === 0 || after === 0 ? buffer.byteLength : 0));
    }
  }
}

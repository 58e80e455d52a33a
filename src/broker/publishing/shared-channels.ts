import { FairQueue } from '../../core/limits/fair-queue.js';
import { Problem } from '../../core/problem/problem.js';
import { type ChannelQuota, RESERVED_BESIDE_OPTIONAL } from '../connections/channel-quota.js';
import type { ManagedConnection } from '../connections/managed-connection.js';
import { reachedLimit } from '../dialect/broker-errors.js';
import { ConfirmChannel, type Window } from './confirm-channel.js';

/**
 * A queue that falls behind blocks the channels that publish to it, and the broker stops reading a connection once a
 * blocked channel has used up its credit. A quorum queue blocks a channel at 32 unconfirmed messages, and the other
 * types later. So no channel with this window is ever blocked. The bytes keep large bodies from delaying others.
 */
export const SHARED_WINDOW: Window = { messages: 30, bytes: 1024 * 1024, isShared: true };

// Lanes take turns on this many. Channels that wait for a slow target come on top, up to the connection's limit.
const MAX_IN_QUICK_USE = 128;
const MAX_OPENING = 16;
const IDLE_MS = 60_000;
const RETRY_AT_LIMIT_MS = 1000;
const SCARCE_MS = 300_000;

export interface Borrower {
  /** Its queue, or else its whole exchange. */
  readonly name: string;
  /** A channel is free. */
  pump(): void;
  /** No channel can be had. */
  fail(problem: Problem): void;
}

/** The channels of the connection that all targets share. A lane borrows one for as long as it has unconfirmed messages. */
export class SharedChannels {
  /** How many borrowed channels are waiting for a target that is slow to confirm. */
  slow = 0;
  /** Each with the time when it was given back, oldest first. */
  private readonly idle = new Map<ConfirmChannel, number>();
  private readonly waiting = new FairQueue<Borrower>();
  private opening = 0;
  private serving = false;
  private openAgainAt = -Infinity;

  constructor(
    private readonly connection: ManagedConnection,
    private readonly quota: ChannelQuota,
  ) {}

  /** Whether borrowers are waiting for a channel that only another borrower can give up. */
  get exhausted(): boolean {
    return this.waiting.size > 0 && this.opening === 0;
  }

  /** Whether a limit is near: the connection's own, or one that the broker has lately refused a channel for. */
  get scarce(): boolean {
    const { channels, channelLimit } = this.connection;
    return channels > channelLimit / 2 || performance.now() < this.openAgainAt + SCARCE_MS;
  }

  /**
   * Returns undefined if the borrower must wait.
   * @param preferred the channel that it had last, which the broker has already connected to its queues
   */
  take(borrower: Borrower, preferred?: ConfirmChannel): ConfirmChannel | undefined {
    if (preferred && this.idle.delete(preferred) && preferred.open) return preferred;
    // Two lanes have met on one channel. With one more, each can keep to its own.
    if (preferred?.user && preferred.window.isShared && !this.scarce) this.grow(1);
    for (const channel of this.idle.keys()) if (this.idle.delete(channel) && channel.open) return channel;
    // The keys of a stalled exchange can want hundreds of new channels. So an exchange has two turns in the line: one for
    // its lanes that have given a channel back, and one for the rest.
    this.waiting.add(borrower, `${preferred ? 'returning' : 'new'} ${borrower.name}`);
    this.grow();
    return undefined;
  }

  giveBack(channel: ConfirmChannel): void {
    if (channel.needsReplacing) channel.close();
    if (channel.open) this.idle.set(channel, performance.now());
    this.serve();
  }

  sweep(now: number): void {
    for (const [channel, since] of this.idle) if (channel.needsReplacing || now - since > IDLE_MS) this.close(channel);
    this.serve();
  }

  /** Closes all idle channels but one. Returns whether there were any. */
  shed(): boolean {
    const spare = [...this.idle.keys()].slice(0, -1);
    for (const channel of spare) this.close(channel);
    return spare.length > 0;
  }

  /** Hands idle channels to those who wait, and opens more if that is not enough. */
  serve(): void {
    if (this.serving || this.waiting.size === 0) return;
    this.serving = true;
    while (this.idle.size > 0 && this.waiting.size > 0) this.waiting.shift()?.pump();
    this.serving = false;
    this.grow();
  }

  /** For a borrower that has nothing left to send. */
  cancel(borrower: Borrower): void {
    this.waiting.delete(borrower);
  }

  private close(channel: ConfirmChannel): void {
    this.idle.delete(channel);
    channel.close();
  }

  private grow(spare = 0): void {
    const { channels, channelLimit } = this.connection;
    const room = Math.min(channelLimit, MAX_IN_QUICK_USE + this.slow) - channels;
    const wanted = Math.min(this.waiting.size + spare, MAX_OPENING, room);
    if (this.opening < wanted && performance.now() < this.openAgainAt) return;
    while (this.opening < wanted) void this.open();
  }

  private async open(): Promise<void> {
    // One channel that no slow target holds is needed. Any more only save time.
    const isNeeded = this.connection.channels + this.opening <= this.slow;
    this.opening++;
    try {
      const open = (): Promise<ConfirmChannel> => ConfirmChannel.open(this.connection, SHARED_WINDOW);
      this.idle.set(await this.quota.admit(isNeeded ? 1 : RESERVED_BESIDE_OPTIONAL, open), performance.now());
    } catch (error) {
      // At a limit of the broker's, the lanes share the channels that there are.
      if (reachedLimit(error) && (!isNeeded || this.connection.channels > 0))
        this.openAgainAt = performance.now() + RETRY_AT_LIMIT_MS;
      else for (const borrower of this.waiting) borrower.fail(Problem.from(error));
    }
    this.opening--;
    this.serve();
  }
}

import { FairQueue } from '../../core/limits/fair-queue.js';
import { Problem } from '../../core/problem/problem.js';
import { type ChannelQuota, RESERVE_FOR_OPTIONAL_CHANNELS } from '../connections/channel-quota.js';
import type { ManagedConnection } from '../connections/managed-connection.js';
import { reachedLimit } from '../dialect/broker-errors.js';
import { ConfirmChannel, type Window } from './confirm-channel.js';

/**
 * A queue that falls behind blocks the channels that publish to it. Once a blocked channel has used up its credit, the
 * broker stops reading the whole connection. A quorum queue blocks a channel at 32 unconfirmed messages, and other
 * queue types at more, so a channel with this window is never blocked. The byte limit keeps large bodies from delaying
 * other targets.
 */
export const SHARED_WINDOW: Window = { messages: 30, bytes: 1024 * 1024, isShared: true };

// Lanes share at most this many channels. Channels that are waiting for a slow target do not count, and are bounded
// only by the connection's limit.
const MAX_HEALTHY_CHANNELS = 128;
const MAX_OPENING = 16;
const IDLE_MS = 60_000;
const RETRY_AT_LIMIT_MS = 1000;
const SCARCE_MS = 300_000;

export interface Borrower {
  /** The name of the borrower's queue if it is known, and otherwise of its exchange. */
  readonly name: string;
  /** Called when a channel becomes free. */
  pump(): void;
  /** Called when no channel can be opened. */
  fail(problem: Problem): void;
}

/** Lends the channels of the shared connection. A lane keeps a channel for as long as it has unconfirmed messages. */
export class SharedChannels {
  /** How many borrowed channels are waiting for a target that is slow to confirm. */
  slow = 0;
  /** Maps each idle channel to the time when it was given back, oldest first. */
  private readonly idle = new Map<ConfirmChannel, number>();
  private readonly waiting = new FairQueue<Borrower>();
  private opening = 0;
  private serving = false;
  private openAgainAt = -Infinity;

  constructor(
    private readonly connection: ManagedConnection,
    private readonly quota: ChannelQuota,
  ) {}

  /** Whether borrowers are waiting and no channel is opening, so that another borrower must give one back. */
  get exhausted(): boolean {
    return this.waiting.size > 0 && this.opening === 0;
  }

  /** Whether over half of the connection's channels are open, or the broker recently refused a channel at a limit. */
  get scarce(): boolean {
    const { channels, channelLimit } = this.connection;
    return channels > channelLimit / 2 || performance.now() < this.openAgainAt + SCARCE_MS;
  }

  /**
   * Returns an idle channel, or undefined if the borrower must wait.
   * @param preferred the channel that the borrower used last, which the broker has already connected to its queues
   */
  take(borrower: Borrower, preferred?: ConfirmChannel): ConfirmChannel | undefined {
    if (preferred && this.idle.delete(preferred) && preferred.open) return preferred;
    // Another lane holds the preferred channel. Open one more, so that each lane can keep reusing its own.
    if (preferred?.user && preferred.window.isShared && !this.scarce) this.grow(1);
    for (const channel of this.idle.keys()) if (this.idle.delete(channel) && channel.open) return channel;
    // The keys of a stalled exchange can ask for hundreds of new channels. Each exchange therefore waits as two groups:
    // its lanes that have given a channel back, and all its other lanes.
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

  /** Closes all idle channels but one, and returns whether it closed any. */
  shed(): boolean {
    const spare = [...this.idle.keys()].slice(0, -1);
    for (const channel of spare) this.close(channel);
    return spare.length > 0;
  }

  /** Gives idle channels to waiting borrowers, and opens more if there are too few. */
  serve(): void {
    if (this.serving || this.waiting.size === 0) return;
    this.serving = true;
    while (this.idle.size > 0 && this.waiting.size > 0) this.waiting.shift()?.pump();
    this.serving = false;
    this.grow();
  }

  /** Removes a borrower that has nothing left to send from the waiting borrowers. */
  cancel(borrower: Borrower): void {
    this.waiting.delete(borrower);
  }

  private close(channel: ConfirmChannel): void {
    this.idle.delete(channel);
    channel.close();
  }

  private grow(spare = 0): void {
    const { channels, channelLimit } = this.connection;
    const available = Math.min(channelLimit, MAX_HEALTHY_CHANNELS + this.slow) - channels;
    const wanted = Math.min(this.waiting.size + spare, MAX_OPENING, available);
    if (this.opening < wanted && performance.now() < this.openAgainAt) return;
    while (this.opening < wanted) void this.open();
  }

  private async open(): Promise<void> {
    // Publishing needs one channel that no slow target holds. Further channels only make it faster.
    const isNeeded = this.connection.channels + this.opening <= this.slow;
    this.opening++;
    try {
      const open = (): Promise<ConfirmChannel> => ConfirmChannel.open(this.connection, SHARED_WINDOW);
      this.idle.set(await this.quota.admit(isNeeded ? 1 : RESERVE_FOR_OPTIONAL_CHANNELS, open), performance.now());
    } catch (error) {
      // At a broker limit, the lanes share the existing channels.
      if (reachedLimit(error) && (!isNeeded || this.connection.channels > 0))
        this.openAgainAt = performance.now() + RETRY_AT_LIMIT_MS;
      else for (const borrower of this.waiting) borrower.fail(Problem.from(error));
    }
    this.opening--;
    this.serve();
  }
}

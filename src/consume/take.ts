import type { ConsumerChannel } from '../broker/consumer-channel.js';
import type { Delivery, HeldBytes } from '../broker/delivery.js';
import { backoffMs, Bell } from '../lifecycle/waiting.js';
import { CLIENT_BYTES, type MessageSizes } from '../broker/message-sizes.js';

// After this long with no delivery, the broker is asked whether any is left.
const STALL_MS = 5;
// A queue with a single active consumer can have messages ready that will never come here.
const MAX_STALLS = 40;

export interface Want {
  max: number;
  /** When to stop waiting for a first message, on the `performance.now()` clock. */
  deadline: number;
  signal: AbortSignal;
}

/** What the pulls on one queue know together. */
export interface QueueView {
  readonly sizes: MessageSizes;
  readonly held: HeldBytes;
  /** The last count of ready messages, less those taken since. It saves a round trip on a deep queue. */
  likelyReady: number;
  /** Brackets a wait on a queue that has been seen empty. */
  whileEmpty(wait: () => Promise<unknown>): Promise<void>;
}

/**
 * One pull's work on a channel. It asks the broker only for messages that it will hand over, because a message that
 * is prefetched and sent back is marked redelivered and spends a quorum queue's delivery limit.
 */
export class Take {
  private readonly taken: Delivery[] = [];
  private readonly bell = new Bell();
  private bytes = 0;
  private overflowed = false;

  constructor(
    private readonly channel: ConsumerChannel,
    private readonly want: Want,
    private readonly view: QueueView,
  ) {}

  /** Cancelling its last consumer deletes an auto-delete queue, so those are polled with basic.get. */
  async run(poll: boolean): Promise<Delivery[]> {
    try {
      await (poll ? this.poll() : this.consume());
      if (this.channel.failure) throw this.channel.failure;
      return this.taken;
    } catch (error) {
      for (const delivery of this.taken) delivery.settle('give-back');
      throw error;
    }
  }

  private get finished(): boolean {
    const { taken, want } = this;
    return taken.length >= want.max || this.bytes >= CLIENT_BYTES || this.overflowed || want.signal.aborted;
  }

  private get timeLeft(): number {
    return this.want.deadline - performance.now();
  }

  private async poll(): Promise<void> {
    for (let misses = 0; !this.finished;) {
      if (this.view.held.room <= 0) return this.failIfEmpty();
      const delivery = await this.channel.get();
      if (delivery) this.keep(delivery);
      else if (this.taken.length > 0 || this.timeLeft <= 0) return;
      else {
        const waitMs = Math.min(backoffMs(misses++, 10, 200), this.timeLeft);
        await this.view.whileEmpty(() => this.bell.wait(waitMs, this.want.signal));
      }
    }
  }

  private async consume(): Promise<void> {
    const { view, want, taken } = this;
    // Messages are counted once. Chasing those that arrive meanwhile would keep the first ones waiting.
    for (let counted = false; !this.finished;) {
      const missing = want.max - taken.length;
      const waitsForOne = want.max === 1 && this.timeLeft > 0;
      if (!waitsForOne && !counted && view.likelyReady < 2 * missing) {
        view.likelyReady = await this.channel.countReady();
        counted = true;
      }
      if (this.finished) break;
      if (!waitsForOne && view.likelyReady > 0) {
        const fitting = view.sizes.known ? view.sizes.fit(CLIENT_BYTES - this.bytes) : 1;
        if (await this.round(Math.min(view.likelyReady, missing, fitting), false)) continue;
      }
      if (taken.length > 0 || this.timeLeft <= 0) break;
      // The queue was empty, so the first message to come is all that is ready, and it goes out at once.
      if (await this.round(1, true)) break;
      counted = false;
    }
    if (this.overflowed) this.failIfEmpty();
  }

  /** Consumes `count` messages and cancels. Returns whether it got them all. */
  private async round(count: number, mayWait: boolean): Promise<boolean> {
    const { channel, taken, bell, want, view } = this;
    const goal = taken.length + count;
    const surplus: Delivery[] = [];
    let cancelled = false;
    const over = (): boolean => taken.length >= goal || this.finished || cancelled || !channel.open;
    view.likelyReady -= count;
    const stopWatching = channel.onClosed(() => bell.ring());
    try {
      const tag = await channel.consume(count, {
        onDelivery: (delivery) => {
          // Sent back only after the cancel, or the freed credit would fetch it again.
          if (!this.accept(delivery)) surplus.push(delivery);
          if (over()) bell.ring();
        },
        onCancelled: () => {
          cancelled = true;
          bell.ring();
        },
      });
      if (!(await this.untilDry(over)) && mayWait)
        await view.whileEmpty(() => bell.until(over, this.timeLeft, want.signal));
      const stopped = channel.cancel(tag);
      // A consumer that has all it asked for can get no more, so its client need not wait for the cancel.
      if (taken.length < goal) await stopped;
      // The broker cancels a consumer whose queue is deleted, and this then throws its 404.
      if (cancelled) await channel.countReady();
    } finally {
      stopWatching();
      for (const delivery of surplus) delivery.settle('give-back');
    }
    if (taken.length < goal) view.likelyReady = 0;
    return taken.length >= goal;
  }

  /** Waits while deliveries keep coming. Returns false if they stop before the round is over. */
  private async untilDry(over: () => boolean): Promise<boolean> {
    for (let stalls = 0; stalls < MAX_STALLS;) {
      const before = this.taken.length;
      if (await this.bell.until(over, STALL_MS)) return true;
      if (this.taken.length > before) continue;
      if ((await this.channel.countReady()) === 0) break;
      stalls++;
    }
    return over();
  }

  private accept(delivery: Delivery): boolean {
    const { held, sizes } = this.view;
    const overClient = this.taken.length > 0 && this.bytes + delivery.bytes > CLIENT_BYTES;
    this.overflowed ||= overClient || held.room + delivery.bytes <= 0;
    if (this.overflowed) {
      sizes.note(delivery.bytes);
      delivery.discard();
    } else this.keep(delivery);
    return !this.overflowed;
  }

  private keep(delivery: Delivery): void {
    this.view.sizes.note(delivery.bytes);
    this.taken.push(delivery);
    this.bytes += delivery.bytes;
  }

  private failIfEmpty(): void {
    if (this.taken.length === 0) throw this.view.held.overloaded();
  }
}

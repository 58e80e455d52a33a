import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import { OrderedChannel } from '../../../broker/consuming/channel/ordered-channel.js';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES, type MessageSizes } from '../../../broker/consuming/message-sizes.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';
import { backoffMs, Notifier } from '../../../core/lifecycle/waiting.js';
import type { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { Backlog } from './backlog.js';

// After this long with no delivery, the broker is asked whether any is left.
const STALL_MS = 5;
// A queue with a single active consumer can have messages ready that will never come here.
const MAX_STALLS = 40;
// How long a pull waits for the copy of a message that was saved from the delivery limit.
const RESCUE_WAIT_MS = 2000;
// Counting a quorum queue's messages does not hold off its expiry, so polls that find none consume this often.
const USE_EVERY_MS = 200;

export interface PullOptions {
  /** Whose share of the budget the messages use. */
  readonly account: string;
  readonly max: number;
  /** Set for a `PullGroup`. */
  readonly grouped?: boolean;
  /** `CLIENT_BYTES` by default. */
  readonly maxBytes?: number;
  /** When to stop waiting for a first message, on the `performance.now()` clock. */
  deadline: number;
  signal: AbortSignal;
}

/** What the pulls on one queue know together. */
export interface QueueView {
  readonly sizes: MessageSizes;
  readonly held: HeldBytes;
  readonly backlog: Backlog;
  /** When a pull last started a consumer. */
  consumedAt: number;
  noteDelivery(bytes: number): void;
  /** Whether a pull that needs no count should make one all the same, so that others can go together. */
  claimCount(): boolean;
  /** Brackets a wait on a queue that has been seen empty. */
  whileEmpty(wait: () => Promise<unknown>): Promise<void>;
}

/**
 * One pull's work on a channel. It asks the broker only for messages that it will hand over, because a message that
 * is prefetched and sent back is marked redelivered and spends a quorum queue's delivery limit.
 */
export class Pull {
  private readonly taken: Delivery[] = [];
  private readonly notifier = new Notifier();
  private bytes = 0;
  private overflowed = false;

  constructor(
    private readonly channel: ConsumerChannel,
    private readonly options: PullOptions,
    private readonly view: QueueView,
  ) {}

  /** Cancelling its last consumer deletes an auto-delete queue, so those are polled with basic.get. */
  async run({ autoDelete, expiresMs }: QueueInfo): Promise<Delivery[]> {
    const ordered = this.channel instanceof OrderedChannel;
    try {
      if (ordered) await this.fetchInOrder();
      else await (autoDelete ? this.poll() : this.consume(expiresMs !== Infinity));
      if (this.channel.failure) throw this.channel.failure;
      // Until its consumer is gone, it could be given a message only to return it out of its place.
      if (ordered && this.taken.length === 0) await this.channel.sync().catch(() => undefined);
      return this.taken;
    } catch (error) {
      giveBack(this.taken);
      throw error;
    }
  }

  private get finished(): boolean {
    const { taken, options } = this;
    return taken.length >= options.max || this.bytes >= this.maxBytes || this.overflowed || options.signal.aborted;
  }

  private get maxBytes(): number {
    return this.options.maxBytes ?? CLIENT_BYTES;
  }

  /** A pull that is alone must not answer "empty" on a doubt. A group can, since its members then go back in line. */
  private get ready(): number {
    return this.options.grouped ? this.view.backlog.certain : this.view.backlog.likely;
  }

  private get timeLeft(): number {
    return this.options.deadline - performance.now();
  }

  private async poll(): Promise<void> {
    for (let misses = 0; !this.finished;) {
      if (!this.view.held.hasRoomFor(this.options.account)) return this.failIfEmpty();
      const delivery = await this.channel.get();
      delivery?.chargeTo(this.options.account);
      if (delivery) this.keep(delivery);
      else if (this.taken.length > 0 || this.timeLeft <= 0) return;
      else {
        const waitMs = Math.min(backoffMs(misses++, 10, 200), this.timeLeft);
        await this.view.whileEmpty(() => this.notifier.wait(waitMs, this.options.signal));
      }
    }
  }

  /**
   * There is one round, since its consumer keeps the queue until all that it brought is settled. It asks for `max`
   * however few are ready: a quorum queue keeps its order only if all that the last holder returned is taken together.
   */
  private async fetchInOrder(): Promise<void> {
    await this.fetch(Math.min(this.options.max, this.view.sizes.fit(CLIENT_BYTES)), this.timeLeft > 0);
    if (this.overflowed) this.failIfEmpty();
  }

  private async consume(mayExpire: boolean): Promise<void> {
    const { view, options, taken } = this;
    // Messages are counted once. Chasing those that arrive meanwhile would keep the first ones waiting.
    for (let counted = false; !this.finished;) {
      const waitsForOne = options.max === 1 && this.timeLeft > 0;
      if (waitsForOne ? view.claimCount() : !counted && this.ready < 2 * (options.max - taken.length)) {
        await view.backlog.count(this.channel);
        counted = true;
      }
      if (this.finished) break;
      if (!waitsForOne && this.ready > 0) {
        const fitting = view.sizes.known ? view.sizes.fit(this.maxBytes - this.bytes) : 1;
        if (await this.fetch(Math.min(this.ready, options.max - taken.length, fitting), false)) continue;
      }
      if (taken.length > 0 || this.timeLeft <= 0) break;
      // The queue was empty, so the first message to come is all that is ready, and it goes out at once.
      if (await this.fetch(1, true)) break;
      counted = false;
    }
    if (mayExpire && taken.length === 0 && !this.finished && performance.now() - view.consumedAt > USE_EVERY_MS)
      await this.fetch(1, false);
    if (this.overflowed) this.failIfEmpty();
  }

  /** Consumes `count` messages and cancels. Returns whether it got them all. */
  private fetch(count: number, mayWait: boolean): Promise<boolean> {
    const { grouped = false, signal } = this.options;
    return this.view.backlog.fetch(count, grouped, async () => !signal.aborted && this.receive(count, mayWait));
  }

  private async receive(count: number, mayWait: boolean): Promise<boolean> {
    const { channel, taken, notifier, options, view } = this;
    const goal = taken.length + count;
    const surplus: Delivery[] = [];
    let cancelled = false;
    const over = (): boolean => taken.length >= goal || this.finished || cancelled || !channel.open;
    view.consumedAt = performance.now();
    const stopWatching = channel.onClosed(() => notifier.notify());
    try {
      const tag = await channel.consumeQuickly(count, {
        onDelivery: (delivery) => {
          // Sent back only after the cancel, or the freed credit would fetch it again.
          if (!this.accept(delivery)) surplus.push(delivery);
          if (over() || mayWait) notifier.notify();
        },
        onCancelled: () => {
          cancelled = true;
          notifier.notify();
        },
      });
      if (!(await this.whileDelivering(over)) && mayWait && taken.length === 0) {
        await view.whileEmpty(() => notifier.until(() => taken.length > 0 || over(), this.timeLeft, options.signal));
        if (taken.length > 0) await this.whileDelivering(over);
      }
      // The broker cancels a consumer whose queue is deleted, and that is a 404.
      const cause = cancelled ? await channel.whyCancelled() : undefined;
      if (cause && !channel.open) throw cause;
      view.consumedAt = performance.now();
      if (taken.length < goal) await channel.cancel(tag);
      else channel.cancelExhausted(tag);
    } finally {
      stopWatching();
      giveBack(surplus);
    }
    if (taken.length < goal) view.backlog.forget();
    return taken.length >= goal;
  }

  /** Waits while deliveries keep coming. Returns false if they stop before the round is over. */
  private async whileDelivering(over: () => boolean): Promise<boolean> {
    const rescueDeadline = performance.now() + RESCUE_WAIT_MS;
    for (let stalls = 0; stalls < MAX_STALLS;) {
      const before = this.taken.length;
      if (await this.notifier.until(over, STALL_MS)) return true;
      if (this.taken.length > before) continue;
      const { rescuing } = this.channel;
      if (rescuing > 0 && performance.now() < rescueDeadline) continue;
      // The broker can answer 0 before it writes the deliveries that it has assigned. The cancel then waits for them.
      if ((await this.countUnless(over)) === 0 && this.channel.rescuing === rescuing) break;
      stalls++;
    }
    return over();
  }

  /** Gives nothing if the round is over first, so that late deliveries do not wait for the count as well. */
  private async countUnless(over: () => boolean): Promise<number | undefined> {
    let ready: number | undefined;
    const note = (count: number): void => {
      ready = count;
      this.notifier.notify();
    };
    // A count fails only with its channel, which ends the round.
    this.channel.countReady().then(note, () => note(0));
    await this.notifier.until(() => ready !== undefined || over());
    return ready;
  }

  private accept(delivery: Delivery): boolean {
    const overClient = this.taken.length > 0 && this.bytes + delivery.bytes > this.maxBytes;
    this.overflowed ||= overClient || !delivery.chargeTo(this.options.account);
    if (this.overflowed) {
      this.view.noteDelivery(delivery.bytes);
      delivery.discard();
    } else this.keep(delivery);
    return !this.overflowed;
  }

  private keep(delivery: Delivery): void {
    this.view.noteDelivery(delivery.bytes);
    this.taken.push(delivery);
    this.bytes += delivery.bytes;
  }

  private failIfEmpty(): void {
    if (this.taken.length === 0) throw this.view.held.overloaded();
  }
}

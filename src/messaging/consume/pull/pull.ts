import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import { OrderedChannel } from '../../../broker/consuming/channel/ordered-channel.js';
import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES, type MessageSizes } from '../../../broker/consuming/message-sizes.js';
import type { QueueInfo } from '../../../broker/queue-inspector.js';
import { type Abort, backoffMs, Notifier } from '../../../core/lifecycle/waiting.js';
import type { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { Backlog } from './backlog.js';

// If no delivery arrives for this long, the pull asks the broker whether any messages are still ready.
const STALL_MS = 5;
// Limits those checks, because a queue with a single active consumer can have ready messages that this consumer will
// never receive.
const MAX_STALLS = 40;
// How long a pull waits for the copy of a message that is being rescued from the delivery limit.
const RESCUE_WAIT_MS = 2000;
// Counting a quorum queue's messages does not postpone its expiry. Pulls that find it empty therefore start a consumer
// at this interval.
const KEEP_ALIVE_INTERVAL_MS = 200;

export interface PullOptions {
  /** The account that is charged for the messages. */
  readonly account: string;
  readonly max: number;
  /** Set for a `PullGroup`. */
  readonly grouped?: boolean;
  /** Defaults to `CLIENT_BYTES`. */
  readonly maxBytes?: number;
  /** When to stop waiting for a first message, on the `performance.now()` clock. */
  deadline: number;
  signal: Abort;
  /** When the client began to wait, on the same clock. A queue with controls serves the earliest first. */
  since?: number;
  /** Set if an operator is moving the messages. A pause and a rate limit do not apply to that. */
  isMove?: boolean;
  /** Set if the client may assume that the messages it receives together have different keys. */
  isKeyed?: boolean;
}

/** The state that all pulls on one queue share. */
export interface QueueView {
  readonly sizes: MessageSizes;
  readonly held: HeldBytes;
  readonly backlog: Backlog;
  /** When a pull last started a consumer. */
  consumedAt: number;
  noteDelivery(bytes: number): void;
  /**
   * Whether a pull that does not need a count of ready messages should make one anyway, so that others can be grouped.
   */
  claimCount(): boolean;
  /** Runs a wait on a queue that was found empty, and records that a pull is waiting. */
  whileEmpty(wait: () => Promise<unknown>): Promise<void>;
}

/**
 * Runs one pull on a channel. It only asks the broker for messages that it will pass to the client. A message that is
 * prefetched and then requeued is marked as redelivered, and counts against a quorum queue's delivery limit.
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

  /** An auto-delete queue is polled with basic.get, because cancelling its last consumer would delete it. */
  async run({ autoDelete, expiresMs }: QueueInfo): Promise<Delivery[]> {
    const ordered = this.channel instanceof OrderedChannel;
    try {
      if (ordered) await this.fetchInOrder();
      else await (autoDelete ? this.poll() : this.consume(expiresMs !== Infinity));
      if (this.channel.failure) throw this.channel.failure;
      // Wait for the consumer to end. Until then, it could receive a message and would requeue it out of order.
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

  /**
   * The estimated number of ready messages. A single pull uses the higher estimate, because it must not wrongly report
   * an empty queue. A group uses the lower one, because members that receive nothing return to the wait list.
   */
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
   * Fetches only once, because the consumer stays the active one until all its messages are settled. It asks for `max`
   * messages even if fewer are ready. A quorum queue keeps its order only if all the messages that the previous
   * consumer requeued are fetched together.
   */
  private async fetchInOrder(): Promise<void> {
    await this.fetch(Math.min(this.options.max, this.view.sizes.fit(CLIENT_BYTES)), this.timeLeft > 0);
    if (this.overflowed) this.failIfEmpty();
  }

  private async consume(mayExpire: boolean): Promise<void> {
    const { view, options, taken } = this;
    // The ready messages are normally counted once. Also fetching those that arrive later would delay the first ones.
    for (let counted = false; !this.finished;) {
      const waitsForOne = options.max === 1 && this.timeLeft > 0;
      if (waitsForOne ? view.claimCount() : !counted && this.ready < 2 * (options.max - taken.length))
        counted = await view.backlog.count(this.channel);
      if (this.finished) break;
      if (!waitsForOne && this.ready > 0) {
        const fitting = view.sizes.known ? view.sizes.fit(this.maxBytes - this.bytes) : 1;
        if (await this.fetch(Math.min(this.ready, options.max - taken.length, fitting), false)) {
          // The queue may have been in the middle of another replica's requeue when it answered the count.
          if (taken.at(-1)?.message.fields.redelivered) counted = false;
          continue;
        }
      }
      if (taken.length > 0 || this.timeLeft <= 0) break;
      // The queue was empty, so the first message to arrive is the only ready one. Return it immediately.
      if (await this.fetch(1, true)) break;
      counted = false;
    }
    if (
      mayExpire &&
      taken.length === 0 &&
      !this.finished &&
      performance.now() - view.consumedAt > KEEP_ALIVE_INTERVAL_MS
    )
      await this.fetch(1, false);
    if (this.overflowed) this.failIfEmpty();
  }

  /** Consumes `count` messages and then cancels the consumer. Returns whether all of them arrived. */
  private fetch(count: number, mayWait: boolean): Promise<boolean> {
    const { grouped = false, signal } = this.options;
    return this.view.backlog.fetch(count, grouped, async () => !signal.aborted && this.receive(count, mayWait));
  }

  private async receive(count: number, mayWait: boolean): Promise<boolean> {
    const { channel, taken, notifier, options, view } = this;
    const goal = taken.length + count;
    const surplus: Delivery[] = [];
    let cancelled = false;
    const isDone = (): boolean => taken.length >= goal || this.finished || cancelled || !channel.open;
    view.consumedAt = performance.now();
    const stopWatching = channel.onClosed(() => notifier.notify());
    try {
      const tag = await channel.consumeQuickly(count, {
        onDelivery: (delivery) => {
          // Surplus messages are requeued only after the cancel. Otherwise, the freed credit would fetch them again.
          if (!this.accept(delivery)) surplus.push(delivery);
          if (isDone() || mayWait) notifier.notify();
        },
        onCancelled: () => {
          cancelled = true;
          notifier.notify();
        },
      });
      if (!(await this.whileDelivering(isDone)) && mayWait && taken.length === 0) {
        await view.whileEmpty(() => notifier.until(() => taken.length > 0 || isDone(), this.timeLeft, options.signal));
        if (taken.length > 0) await this.whileDelivering(isDone);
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

  /** Waits while deliveries keep arriving. Returns false if they stop before the fetch is complete. */
  private async whileDelivering(isDone: () => boolean): Promise<boolean> {
    const rescueDeadline = performance.now() + RESCUE_WAIT_MS;
    for (let stalls = 0; stalls < MAX_STALLS;) {
      const before = this.taken.length;
      if (await this.notifier.until(isDone, STALL_MS)) return true;
      if (this.taken.length > before) continue;
      const { rescuing } = this.channel;
      if (rescuing > 0 && performance.now() < rescueDeadline) continue;
      // The broker can report 0 ready messages before it has sent the deliveries that it assigned to this consumer.
      // Those still arrive before the cancel returns.
      if ((await this.countUnless(isDone)) === 0 && this.channel.rescuing === rescuing) break;
      stalls++;
    }
    return isDone();
  }

  /**
   * Counts the ready messages. Returns undefined if the fetch completes first, so that late deliveries do not also wait
   * for the count.
   */
  private async countUnless(isDone: () => boolean): Promise<number | undefined> {
    let ready: number | undefined;
    const note = (count: number): void => {
      ready = count;
      this.notifier.notify();
    };
    // A count fails only if its channel closes, which also ends the fetch.
    this.channel.countReady().then(note, () => note(0));
    await this.notifier.until(() => ready !== undefined || isDone());
    return ready;
  }

  private accept(delivery: Delivery): boolean {
    const exceedsMaxBytes = this.taken.length > 0 && this.bytes + delivery.bytes > this.maxBytes;
    this.overflowed ||= exceedsMaxBytes || !delivery.chargeTo(this.options.account);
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

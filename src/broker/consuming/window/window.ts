import { Notifier } from '../../../core/lifecycle/waiting.js';
import type { Consumer } from '../channel/consumer-channel.js';
import type { Delivery } from '../delivery.js';
import type { WindowChannel } from './window-channel.js';
import type { WindowSize } from './window-size.js';

// Returned messages are assigned to a new consumer all at once, so a gap of this length means that all have arrived.
const QUIET_MS = 100;

/** The tags of the consumer that takes the first message alone, and of the one that takes the rest. */
interface Tags {
  probe?: string;
  main?: string;
}

interface Arrival {
  delivery: Delivery;
  returns: number;
}

/**
 * Holds the first messages of a queue as its single active consumer, and passes them on in their original order.
 *
 * Closing the channel is the only way to return them in order. That counts against a quorum queue's delivery limit, so
 * the window first takes one message. If that one is worn, it takes no more.
 *
 * A quorum queue puts a returned message behind those that were returned before it. A consumer that takes only some of
 * them therefore changes their order. The older a message is, the more often it has been returned, so the window takes
 * them all and sorts them by that count.
 */
export class Window {
  /** The most messages that the window holds. It is 0 until that is decided. */
  size = 0;
  /** The messages that exceeded the budget. Only their places are held, and the next window delivers them. */
  readonly unloaded: Delivery[] = [];
  /** Set if the window is too large for its messages. */
  overflowed = false;
  /** Whether the broker delivered a message ahead of an older one. */
  wasRotated = false;
  /** Resolves once the consumer has started. */
  readonly started: Promise<Tags>;
  /** The messages that have arrived and are not yet passed on, oldest first. */
  private collected?: Arrival[] = [];
  private received = 0;
  private lastReturns = Infinity;
  /** A message is loaded after an overflow only if it has been returned more often than this, and so is older. */
  private unloadedReturns = -1;
  /** The tag of the consumer, if it holds only one message. */
  private singleTag?: string;
  private cancelled = false;
  private tookPart = false;
  private readonly changed = new Notifier();
  private readonly consumer: Consumer = {
    onDelivery: (delivery) => this.receive(delivery),
    onCancelled: () => {
      this.cancelled = true;
      this.changed.notify();
    },
  };

  constructor(
    readonly channel: WindowChannel,
    private readonly sizing: WindowSize,
    private readonly onDelivery: (delivery: Delivery) => void,
  ) {
    channel.onClosed(() => this.changed.notify());
    this.started = this.start();
  }

  get isFilled(): boolean {
    return this.collected === undefined;
  }

  /** Whether the window held a single message and has settled it. */
  get isSpent(): boolean {
    return this.singleTag !== undefined && !this.channel.consuming;
  }

  /** Fills the window, and calls `onFilled`. Resolves when the channel closes, with the cause. */
  async run(onFilled: () => void): Promise<unknown> {
    const { channel, changed } = this;
    const ended = (): boolean => this.cancelled || channel.failure !== undefined;
    try {
      const tags = await this.started;
      await changed.until(() => this.received > 0 || ended());
      if (!ended()) await this.fill(tags);
      onFilled();
      await changed.until(ended);
      return channel.failure ?? (await channel.whyCancelled());
    } catch (error) {
      return error;
    } finally {
      channel.close();
      await changed.until(() => channel.failure !== undefined);
    }
  }

  /** Returns once the messages that the queue had at the call, and that fit the window, have been passed on. */
  async catchUp(): Promise<void> {
    const { channel, changed } = this;
    const { probe } = await this.started;
    let ready = await this.roundTrip();
    await changed.until(() => this.received === 0 || this.isFilled || !channel.open);
    // A classic queue sends only a few hundred messages at a time, so it can answer before the window is full.
    const full = this.received + this.size - (probe ? 1 : 0) - channel.unsettledCount;
    for (let before = -1; ready > 0 && this.received > before && this.received < full;) {
      before = this.received;
      ready = await this.roundTrip();
      if (ready > 0) await changed.until(() => this.received > before, QUIET_MS);
    }
  }

  /**
   * Must be called before a message is acked or rejected. In a window of one, the settlement would otherwise free credit,
   * and fetch a worn message that no worker may be waiting for.
   */
  beforeSettling(): void {
    if (this.singleTag !== undefined && !this.isSpent) void this.channel.cancel(this.singleTag);
  }

  /** Returns the messages to the queue, and tells the next window what it will find there. */
  async close(): Promise<void> {
    const { channel, sizing } = this;
    try {
      await channel.commit();
      const hasAllReturned = this.size >= (sizing.reach ?? 0);
      if (channel.unsettledCount > 0) sizing.mayTakePart = this.overflowed && hasAllReturned && !this.wasRotated;
      else {
        sizing.mayTakePart = this.tookPart;
        if ((await channel.countReady()) === 0 && channel.unsettledCount === 0) sizing.reach = undefined;
      }
    } finally {
      channel.close();
    }
  }

  private async start(): Promise<Tags> {
    const { channel, consumer } = this;
    const probe = channel.hasLimit || channel.canOvertake ? await channel.consume(1, consumer) : undefined;
    if (channel.canOvertake) return { probe };
    // The main consumer starts now, because another client's consumer could otherwise start before it and become active
    // when the probe is cancelled.
    const prefetch = this.chooseSize(channel.isQuorum) - (probe ? 1 : 0);
    return { probe, main: prefetch > 0 ? await channel.consume(prefetch, consumer) : undefined };
  }

  private chooseSize(mustSort: boolean): number {
    const { sizing } = this;
    this.size = sizing.choose(mustSort);
    [this.tookPart, sizing.mayTakePart] = [sizing.mayTakePart, false];
    if (this.channel.isQuorum) sizing.reach = Math.max(sizing.reach ?? 0, this.size);
    return this.size;
  }

  private async fill({ probe, main }: Tags): Promise<void> {
    const { channel, sizing } = this;
    const head = this.collected?.[0]?.delivery as Delivery;
    const mustSort = channel.returnsOf(head) > 0;
    if (this.size === 0) this.chooseSize(mustSort);
    if (channel.isQuorum && !mustSort) sizing.reach = this.size;
    if (probe && (this.size === 1 || channel.isWorn(head))) {
      await channel.prepareToCancel();
      if (main) await channel.cancel(main);
      this.singleTag = probe;
    } else if (!mustSort && this.size > 2 * sizing.fitting) this.overflowed = true;
    else {
      if (probe && !main) await channel.consumeNext(this.size - 1, this.consumer);
      if (probe) await channel.cancel(probe);
      await this.collect();
    }
    const collected = this.collected ?? [];
    this.collected = undefined;
    for (const { delivery } of collected) if (delivery.pending) this.onDelivery(delivery);
    this.changed.notify();
  }

  private async collect(): Promise<void> {
    const isComplete = (): boolean => this.lastReturns === 0 || this.received >= this.size;
    for (let before = 0; this.received > before;) {
      before = this.received;
      await this.changed.until(isComplete, QUIET_MS);
      await this.roundTrip();
      if (isComplete()) return;
    }
  }

  /**
   * The broker sends the deliveries that it has already assigned before it answers. Returns how many messages a classic
   * queue has not assigned. A quorum queue assigns all that fit at once.
   */
  private async roundTrip(): Promise<number> {
    const ready = this.channel.isQuorum ? 0 : await this.channel.countReady();
    await this.channel.commit();
    return ready;
  }

  private receive(delivery: Delivery): void {
    const { channel, sizing, collected } = this;
    const returns = channel.returnsOf(delivery);
    this.wasRotated ||= returns > this.lastReturns;
    // A message that was never returned comes after all that were.
    if (returns === 0 && channel.isQuorum && this.size > 0) sizing.reach = this.size;
    this.lastReturns = returns;
    this.received++;
    sizing.note(delivery.bytes);
    delivery.detach();
    if (collected) this.insert(collected, delivery, returns);
    else if (this.overflowed || (sizing.isOverBudget && channel.unsettledCount > 1)) this.unload(delivery);
    else this.onDelivery(delivery);
    if (collected) this.changed.notify();
  }

  private insert(collected: Arrival[], delivery: Delivery, returns: number): void {
    if (returns <= this.unloadedReturns) return this.unload(delivery);
    collected.splice(collected.findLastIndex((each) => each.returns >= returns) + 1, 0, { delivery, returns });
    while (this.sizing.isOverBudget && collected.length > 1) {
      const last = collected.pop() as Arrival;
      this.unloadedReturns = last.returns;
      this.unload(last.delivery);
    }
  }

  private unload(delivery: Delivery): void {
    this.overflowed = true;
    delivery.discard();
    this.unloaded.push(delivery);
  }
}

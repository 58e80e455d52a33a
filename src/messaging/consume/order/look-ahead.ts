import type { Attempts } from '../../../broker/consuming/attempts.js';
import { USABLE_SHARE_OF_TIMEOUT } from '../../../broker/consuming/channel/consumer-channel.js';
import { Delivery, type DeliveryChannel, type Outcome } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES } from '../../../broker/consuming/message-sizes.js';
import type { WindowChannel } from '../../../broker/consuming/window/window-channel.js';
import type { WindowSize } from '../../../broker/consuming/window/window-size.js';
import { Window } from '../../../broker/consuming/window/window.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { PullOptions } from '../pull/pull.js';
import { KeyOrder, keyOf, type Place } from './key-order.js';

const SHORTEST_LEASE_MS = 100;

type Held = Place<Delivery>;

export interface LookAheadParts {
  channel: WindowChannel;
  sizing: WindowSize;
  attempts: Attempts;
  /** The budget for the messages that are handed out. */
  budget: Budget;
  /** Called when more messages may be available, or fewer are handed out. */
  onChange: () => void;
}

/**
 * Hands out the messages of a window, one at a time for each key. A worker gets a `Delivery` of its own, so that a nack
 * or a retry changes only the look-ahead, and never reaches the broker.
 */
export class LookAhead implements DeliveryChannel {
  readonly keepsOrderIn = 'look-ahead';
  readonly queue: string;
  readonly budget: Budget;
  readonly window: Window;
  private readonly order = new KeyOrder<Delivery>();
  private readonly handedOut = new Map<Delivery, Held>();
  private readonly backoffs = new Map<Held, NodeJS.Timeout>();
  /** The number of messages that are settled, but whose settlement the queue may not have yet. */
  private committing = 0;
  private lastCommit = Promise.resolve();
  /** Set while the messages that are handed out may include several of one key. No others are handed out meanwhile. */
  private exclusive = false;
  private isLost = false;

  /** @param orderBy undefined to hand out the messages in the queue's order, to one pull at a time */
  constructor(
    private readonly parts: LookAheadParts,
    public orderBy: string | undefined,
  ) {
    const { channel, sizing, budget } = parts;
    this.queue = channel.queue;
    this.budget = budget;
    this.window = new Window(channel, sizing, (delivery) => this.add(delivery));
    channel.onClosed(() => this.lose());
  }

  get isBusy(): boolean {
    return this.handedOut.size + this.committing > 0;
  }

  /** The messages that are not handed out, oldest first. */
  get waiting(): Delivery[] {
    return this.waitingPlaces().map(({ item }) => item);
  }

  get waitingCount(): number {
    return this.order.places.size - this.handedOut.size - this.committing + this.window.unloaded.length;
  }

  /** How many messages `take` could return. */
  get available(): number {
    if (this.isLost) return 0;
    if (this.isBusy && (this.exclusive || this.orderBy === undefined)) return 0;
    return this.orderBy === undefined ? this.inQueueOrder(false).length : this.order.readyCount;
  }

  /** The consumer timeout counts from the arrival of the oldest message. */
  get longestHoldMs(): number {
    const { likelyTimeoutMs, heldSince = performance.now() } = this.parts.channel;
    return Math.max(
      SHORTEST_LEASE_MS,
      Math.floor(USABLE_SHARE_OF_TIMEOUT * likelyTimeoutMs - (performance.now() - heldSince)),
    );
  }

  changeOrder(orderBy: string | undefined): void {
    if (orderBy === this.orderBy) return;
    this.orderBy = orderBy;
    this.exclusive = true;
    this.order.changeKeys((delivery) => this.keyOf(delivery));
  }

  /** A move keeps the order of the whole queue if no worker holds a message, and ignores backoffs. */
  take({ max: wanted, maxBytes = CLIENT_BYTES, isMove = false, isKeyed }: PullOptions): Delivery[] {
    const max = isKeyed && this.orderBy === undefined ? 1 : wanted;
    if (this.isLost || (this.isBusy && this.available === 0)) return [];
    this.exclusive = !this.isBusy && (isMove || this.orderBy === undefined);
    const run = this.exclusive ? this.inQueueOrder(isMove) : undefined;
    const taken: Delivery[] = [];
    for (let bytes = 0; taken.length < max;) {
      const held = run ? run[taken.length] : this.order.next;
      bytes += held?.item.bytes ?? 0;
      if (!held || (taken.length > 0 && bytes > maxBytes)) break;
      taken.push(this.handOut(held));
    }
    return taken;
  }

  /** Acks every message that is not handed out, and returns their number. */
  async purge(): Promise<number> {
    const count = this.waitingCount;
    for (const delivery of this.window.unloaded.splice(0)) delivery.settle('ack');
    for (const held of this.waitingPlaces()) this.remove(held, 'ack');
    await this.sync();
    return count;
  }

  /** Returns the waiting messages to the queue. None may be handed out. */
  async close(): Promise<void> {
    const { channel, attempts } = this.parts;
    await attempts.share(this.waiting);
    const atLimit = this.waiting.filter((delivery) => channel.isAtLimit(delivery));
    if (atLimit.length > 0) this.window.beforeSettling();
    await Promise.all(atLimit.map((delivery) => channel.rescue(delivery)));
    await this.window.close();
  }

  settle(delivery: Delivery, outcome: Outcome): void {
    const held = this.handedOut.get(delivery) as Held;
    this.handedOut.delete(delivery);
    if (outcome === 'ack' || outcome === 'reject') return this.remove(held, outcome);
    const { message } = held.item;
    if (outcome === 'requeue') {
      message.fields.redelivered = true;
      if (message.deliveryCount !== undefined) message.deliveryCount++;
    }
    if (delivery.retry) void this.parts.attempts.record(held.item, delivery.retry);
    this.putBack(held, delivery.retry?.delayMs ?? 0);
  }

  countBytes(change: number, account: string): void {
    this.budget.add(account, change);
  }

  sync(): Promise<void> {
    return this.lastCommit;
  }

  private keyOf({ message }: Delivery): string | undefined {
    return this.orderBy === undefined ? undefined : keyOf(message, this.orderBy);
  }

  private lose(): void {
    this.isLost = true;
    for (const delivery of this.handedOut.keys()) delivery.lose();
    for (const timer of this.backoffs.values()) clearTimeout(timer);
  }

  private add(delivery: Delivery): void {
    // If the broker cancels the consumer, the messages are lost before the channel closes.
    delivery.onEnd((outcome) => outcome === 'lost' && !this.isLost && this.lose());
    const held = this.order.add(delivery, this.keyOf(delivery));
    const backoffMs = this.parts.attempts.restore(delivery);
    this.order.take(held);
    this.putBack(held, backoffMs);
  }

  private waitingPlaces(): Held[] {
    return [...this.order.places].filter((held) => !held.taken || this.backoffs.has(held));
  }

  private inQueueOrder(ignoresBackoff: boolean): Held[] {
    const waiting = this.waitingPlaces();
    const end = ignoresBackoff ? -1 : waiting.findIndex((held) => this.backoffs.has(held));
    return end < 0 ? waiting : waiting.slice(0, end);
  }

  private handOut(held: Held): Delivery {
    const { message } = held.item;
    this.withdraw(held);
    const copy = { ...message, fields: { ...message.fields }, properties: { ...message.properties } };
    const delivery = new Delivery(this, copy);
    this.handedOut.set(delivery, held);
    return delivery;
  }

  private withdraw(held: Held): void {
    clearTimeout(this.backoffs.get(held));
    this.backoffs.delete(held);
    this.order.take(held);
  }

  private putBack(held: Held, backoffMs: number): void {
    this.backoffs.delete(held);
    if (backoffMs === 0) this.order.putBack(held);
    else this.backoffs.set(held, setTimeout(() => this.putBack(held, 0), backoffMs).unref());
    this.parts.onChange();
  }

  /** The key stays blocked until the queue has the settlement. The message could otherwise return after the next one. */
  private remove(held: Held, outcome: 'ack' | 'reject'): void {
    this.withdraw(held);
    this.committing++;
    this.window.beforeSettling();
    held.item.settle(outcome);
    this.lastCommit = this.parts.channel.commit().then(() => {
      this.committing--;
      this.order.remove(held);
      this.parts.onChange();
    });
    // A commit fails only if the channel closes, which ends the look-ahead.
    this.lastCommit.catch(() => undefined);
  }
}

import { nextLoopIteration, pause } from '../../../core/lifecycle/waiting.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { Incoming, Table } from '../../../core/message/amqp-message.js';
import { Problem } from '../../../core/problem/problem.js';
import type { Channel } from '../../connections/channel.js';
import { LONGEST_CONSUMER_TIMEOUT_MS, NO_TIMEOUT, NOT_A_STREAM } from '../../dialect/arguments.js';
import { brokerUnavailable } from '../../dialect/broker-errors.js';
import { earlierDeliveries, failedDeliveries } from '../../dialect/delivery-counts.js';
import type { QueueInfo } from '../../queue-inspector.js';
import type { Attempts } from '../attempts.js';
import { Delivery, type DeliveryChannel, type Outcome } from '../delivery.js';
import { ConsumerCalls, type Receive } from './consumer-calls.js';
import { Settlements } from './settlements.js';

/** The rest of a consumer timeout leaves time for the settlement to reach the broker. */
export const USABLE_SHARE_OF_TIMEOUT = 0.9;
const DEFAULT_CONSUMER_TIMEOUT_MS = 1_800_000;
const DELETION_CHECKS = 20;
const DELETION_CHECK_INTERVAL_MS = 25;

export interface Consumer {
  onDelivery(delivery: Delivery): void;
  /** Called when the broker cancels the consumer, usually because the queue was deleted. */
  onCancelled(): void;
}

/** What a channel needs to read a user's queue. The gateway's own queues and stream readers do not need it. */
export interface QueueRules {
  info: QueueInfo;
  attempts: Attempts;
  maxLeaseMs: number;
  /** Takes over a message that the delivery limit is about to drop, and settles it. */
  rescue(delivery: Delivery): Promise<void>;
}

/** A channel that receives deliveries from one queue and settles each of them at most once. */
export class ConsumerChannel implements DeliveryChannel {
  /** The total size of the unsettled deliveries. */
  bytes = 0;
  /** The number of deliveries that `rescue` is working on. */
  rescuing = 0;
  protected readonly settlements: Settlements;
  protected readonly calls: ConsumerCalls;
  protected retiring = false;
  private cancelling?: Promise<unknown>;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync?: Promise<void>;
  private readonly settlementListeners: ((requeued: boolean) => void)[] = [];

  constructor(
    protected readonly channel: Channel,
    readonly queue: string,
    readonly budget: Budget,
    protected readonly rules?: QueueRules,
  ) {
    const usesDefaultLimit = rules?.info.type === 'quorum' && !rules.info.handlesFailures;
    this.settlements = new Settlements(
      channel.raw,
      usesDefaultLimit ? channel.dialect.defaultDeliveryLimit - 1 : Infinity,
    );
    this.calls = new ConsumerCalls(channel, queue);
    channel.onClosed(() => this.settlements.loseAll());
  }

  get failure(): Problem | undefined {
    return this.calls.failure;
  }

  /** Whether a new call would have to wait for the broker to answer an earlier one. */
  get busy(): boolean {
    return this.calls.busy;
  }

  get open(): boolean {
    return this.channel.open && !this.retiring;
  }

  get unsettledCount(): number {
    return this.settlements.unsettled.size;
  }

  /** When the oldest unsettled delivery arrived. */
  get heldSince(): number | undefined {
    const [oldest] = this.settlements.unsettled;
    return oldest?.receivedAt;
  }

  get info(): QueueInfo | undefined {
    return this.rules?.info;
  }

  get isQuorum(): boolean {
    return this.info?.type === 'quorum';
  }

  /** Whether a consumer timeout on one delivery closes the channel, which loses all its other deliveries too. */
  get sharesTimeout(): boolean {
    return this.channel.dialect.consumerTimeoutOwner !== 'consumer';
  }

  get consuming(): boolean {
    return this.calls.tags.size > 0;
  }

  /** Whether the channel is released or closed, and so will never hold a delivery again. */
  get finished(): boolean {
    return this.calls.released || !this.channel.open;
  }

  get longestHoldMs(): number {
    return Math.floor(USABLE_SHARE_OF_TIMEOUT * (this.info?.consumerTimeoutMs ?? Infinity));
  }

  /**
   * The broker's consumer timeout for this channel. If it is not known, this is the broker's default, or `MAX_LEASE_MS`
   * if that is longer.
   */
  get likelyTimeoutMs(): number {
    const known = this.info?.consumerTimeoutMs ?? Infinity;
    const assumed = this.sharesTimeout ? Math.max(DEFAULT_CONSUMER_TIMEOUT_MS, this.rules?.maxLeaseMs ?? 0) : Infinity;
    return Math.min(known < Infinity ? known : assumed, LONGEST_CONSUMER_TIMEOUT_MS);
  }

  /** The delivery limit that the queue's owner chose. It is Infinity if `rescue` protects the messages instead. */
  protected get deliveryLimit(): number {
    const { info } = this;
    if (info?.type !== 'quorum' || !info.handlesFailures) return Infinity;
    return info.deliveryLimit ?? this.channel.dialect.defaultDeliveryLimit;
  }

  isAtLimit({ message }: Delivery): boolean {
    return failedDeliveries(message) >= this.deliveryLimit;
  }

  async rescue(delivery: Delivery): Promise<void> {
    await this.rules?.rescue(delivery);
  }

  onClosed(listener: (failure: Problem) => void): () => void {
    return this.channel.onClosed(listener);
  }

  onSettlementsSent(listener: (requeued: boolean) => void): void {
    this.settlementListeners.push(listener);
  }

  /** Returns the consumer's tag. */
  consume(prefetch: number, consumer: Consumer, consumeArguments = this.queueArguments()): Promise<string> {
    return this.calls.consume(prefetch, this.receiverFor(consumer), consumeArguments);
  }

  /**
   * Like `consume`, but needs one round trip instead of two. If the broker refuses the consumer, the error may only
   * appear later, in `failure`.
   */
  consumeQuickly(prefetch: number, consumer: Consumer): Promise<string> {
    return this.calls.consumeQuickly(prefetch, this.receiverFor(consumer), this.queueArguments());
  }

  /**
   * Cancels a consumer that has received its whole prefetch and so cannot receive more. Its acks do not have to wait
   * for the broker to confirm the cancel.
   */
  cancelExhausted(consumerTag: string): void {
    this.calls.cancelExhausted(consumerTag);
  }

  /**
   * Once this returns, the consumer receives no more messages. It never throws, because a closed channel has no
   * consumers.
   */
  async cancel(consumerTag: string): Promise<void> {
    const cancelled = this.calls.cancel(consumerTag);
    this.cancelling = cancelled;
    await cancelled;
    if (this.cancelling === cancelled) this.cancelling = undefined;
    this.flush();
  }

  /**
   * Finds out why the broker cancelled a consumer, because the broker sends no reason. It checks repeatedly, because a
   * quorum queue that is being deleted still answers a count for a moment. Starting a new consumer on such a queue
   * would close the whole connection.
   */
  async whyCancelled(): Promise<Problem> {
    try {
      for (let checks = DELETION_CHECKS; checks > 0; checks--) {
        await this.countReady();
        await pause(DELETION_CHECK_INTERVAL_MS);
      }
      return brokerUnavailable('The broker cancelled the consumer');
    } catch (error) {
      return Problem.from(error);
    }
  }

  async get(): Promise<Delivery | undefined> {
    const message = await this.calls.call((raw) => raw.get(this.queue));
    return message ? this.track(message) : undefined;
  }

  async countReady(): Promise<number> {
    return (await this.calls.call((raw) => raw.checkQueue(this.queue))).messageCount;
  }

  /**
   * Returns once the broker has read every settlement made so far. This takes a round trip, because AMQP does not
   * answer an ack.
   */
  sync(): Promise<void> {
    if (this.nextSync) return this.nextSync;
    // All settlements of one event-loop iteration share one sync. Otherwise, all but the first would wait for two round
    // trips.
    const next = Promise.all([this.lastSync, nextLoopIteration()]).then(async () => {
      // A flush can itself start a cancel, and the settlements must then wait for that cancel.
      for (this.flush(); this.cancelling; this.flush()) await this.cancelling;
      // A retired channel with nothing unsettled is released after this sync. Later calls then reuse its result.
      const last = this.done;
      if (!last) this.nextSync = undefined;
      await this.calls.call((raw) => raw.prefetch(this.calls.prefetch));
      if (last) await this.release();
    });
    this.lastSync = next.catch(() => undefined);
    this.nextSync = next;
    return next;
  }

  /** Releases the channel as soon as all its deliveries are settled. */
  retire(): void {
    this.retiring = true;
    this.releaseIfDone();
  }

  /** Closes the channel immediately. The broker requeues the unsettled deliveries. */
  close(): void {
    if (!this.calls.released) this.channel.close();
  }

  /** Only `Delivery` calls this, and it does so at most once for each delivery. */
  settle(delivery: Delivery, outcome: Outcome): void {
    if (this.settlements.unsent.set(delivery, outcome).size > 1) return;
    // An active consumer needs the credit, so flush soon. Without a consumer, wait until the end of the event-loop
    // iteration, so that its settlements can share frames.
    if (this.consuming) process.nextTick(() => this.flush());
    else setImmediate(() => this.flush());
  }

  countBytes(change: number, account: string): void {
    this.bytes += change;
    this.budget.add(account, change);
  }

  protected get done(): boolean {
    return this.retiring && this.unsettledCount === 0;
  }

  protected async release(): Promise<void> {
    if (this.consuming) return this.channel.closeAndWait();
    this.calls.released = true;
    this.channel.release();
  }

  protected releaseIfDone(): void {
    if (this.done) this.sync().catch(() => undefined);
  }

  protected flush(): void {
    // amqplib queues a cancel behind other calls, but sends a settlement immediately. A settlement that overtook the
    // cancel would free credit, and the broker would deliver a message that no client is waiting for.
    if (this.cancelling || this.settlements.unsent.size === 0) return;
    const requeued = this.settlements.write();
    for (const listener of this.settlementListeners) listener(requeued);
    this.releaseIfDone();
  }

  private receiverFor(consumer: Consumer): Receive {
    return (message) => {
      if (!message) return this.onCancelled(consumer);
      const delivery = this.track(message);
      if (delivery) consumer.onDelivery(delivery);
    };
  }

  protected queueArguments(): Table {
    return !this.sharesTimeout && this.isQuorum ? NO_TIMEOUT : NOT_A_STREAM;
  }

  /** Returns undefined if the message is too close to the delivery limit. It then goes to `rescue`, not to a client. */
  private track(message: Incoming): Delivery | undefined {
    const { rules } = this;
    const delivery = new Delivery(this, message);
    this.settlements.unsettled.add(delivery);
    if (rules?.info.type !== 'quorum') return delivery;
    message.deliveryCount = earlierDeliveries(message, this.channel.dialect.nackIsFree);
    if (failedDeliveries(message) < this.settlements.lastSafeCount) return delivery;
    this.rescuing++;
    void rules.rescue(delivery).finally(() => this.rescuing--);
    return undefined;
  }

  /**
   * Marks the unsettled deliveries as lost. The broker may have requeued them, and would then silently ignore their
   * acks.
   */
  private onCancelled(consumer: Consumer): void {
    consumer.onCancelled();
    if (this.unsettledCount === 0) return;
    for (const delivery of this.settlements.unsettled) delivery.lose();
    void this.whyCancelled().then(() => this.close());
  }
}

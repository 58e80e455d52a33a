import { nextLoopIteration, pause } from '../../../core/lifecycle/waiting.js';
import type { Budget } from '../../../core/limits/budget.js';
import type { Incoming, Table } from '../../../core/message/amqp-message.js';
import { Problem } from '../../../core/problem/problem.js';
import type { Channel } from '../../connections/channel.js';
import { NO_TIMEOUT, NOT_A_STREAM } from '../../dialect/arguments.js';
import { brokerUnavailable } from '../../dialect/broker-errors.js';
import { earlierDeliveries, failedDeliveries } from '../../dialect/delivery-counts.js';
import type { QueueInfo } from '../../queue-inspector.js';
import { Delivery, type DeliveryChannel, type Outcome } from '../delivery.js';
import { ConsumerCalls, type Receive } from './consumer-calls.js';
import { Settlements } from './settlements.js';

const DELETION_CHECKS = 20;
const DELETION_CHECK_EVERY_MS = 25;

export interface Consumer {
  onDelivery(delivery: Delivery): void;
  /** The broker ended the consumer, usually because the queue was deleted. */
  onCancelled(): void;
}

/** For a queue of a user's. The gateway's own queues and stream readers need none of this. */
export interface QueueRules {
  info: QueueInfo;
  /** Takes over a message that the broker's default delivery limit is about to drop, and settles it. */
  rescue(delivery: Delivery): Promise<void>;
}

/** A channel that takes deliveries from one queue and settles each of them at most once. */
export class ConsumerChannel implements DeliveryChannel {
  /** The size of the unsettled deliveries. */
  bytes = 0;
  /** How many deliveries are with `rescue`. */
  rescuing = 0;
  protected readonly settlements: Settlements;
  protected readonly calls: ConsumerCalls;
  protected retiring = false;
  private cancelling?: Promise<unknown>;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync?: Promise<void>;
  private readonly settlementListeners: (() => void)[] = [];

  constructor(
    protected readonly channel: Channel,
    readonly queue: string,
    readonly budget: Budget,
    private readonly rules?: QueueRules,
  ) {
    const exposed = rules?.info.type === 'quorum' && !rules.info.handlesFailures;
    this.settlements = new Settlements(channel.raw, exposed ? channel.dialect.defaultDeliveryLimit - 1 : Infinity);
    this.calls = new ConsumerCalls(channel, queue);
    channel.onClosed(() => this.settlements.loseAll());
  }

  get failure(): Problem | undefined {
    return this.calls.failure;
  }

  /** Whether a call would have to wait for another. */
  get busy(): boolean {
    return this.calls.busy;
  }

  get open(): boolean {
    return this.channel.open && !this.retiring;
  }

  get unsettledCount(): number {
    return this.settlements.unsettled.size;
  }

  /** When the oldest unsettled delivery came. */
  get heldSince(): number | undefined {
    const [oldest] = this.settlements.unsettled;
    return oldest?.receivedAt;
  }

  get info(): QueueInfo | undefined {
    return this.rules?.info;
  }

  /** Whether one delivery that is held too long costs the channel, and so all the others. */
  get sharesTimeout(): boolean {
    return this.channel.dialect.consumerTimeoutOwner !== 'consumer';
  }

  get consuming(): boolean {
    return this.calls.tags.size > 0;
  }

  /** Whether it will never hold a delivery again. */
  get finished(): boolean {
    return this.calls.released || !this.channel.open;
  }

  get longestHoldMs(): number {
    // The rest is time for the settlement to arrive.
    return Math.floor(0.9 * (this.info?.consumerTimeoutMs ?? Infinity));
  }

  onClosed(listener: (failure: Problem) => void): () => void {
    return this.channel.onClosed(listener);
  }

  onSettlementsSent(listener: () => void): void {
    this.settlementListeners.push(listener);
  }

  /** Returns the consumer's tag. */
  consume(prefetch: number, consumer: Consumer, consumeArguments = this.queueArguments()): Promise<string> {
    return this.calls.consume(prefetch, this.receiverFor(consumer), consumeArguments);
  }

  /** As `consume`, in one round trip where that would take two. A refusal may then show only later, as `failure`. */
  consumeQuickly(prefetch: number, consumer: Consumer): Promise<string> {
    return this.calls.consumeQuickly(prefetch, this.receiverFor(consumer), this.queueArguments());
  }

  /** For a consumer that has had all its prefetch, and so can get no more. Its acks then need not wait for an answer. */
  cancelExhausted(consumerTag: string): void {
    this.calls.cancelExhausted(consumerTag);
  }

  /** Once this returns, the consumer gets nothing more. It never fails: a closed channel has no consumers. */
  async cancel(consumerTag: string): Promise<void> {
    const cancelled = this.calls.cancel(consumerTag);
    this.cancelling = cancelled;
    await cancelled;
    if (this.cancelling === cancelled) this.cancelling = undefined;
    this.flush();
  }

  /**
   * Why the broker ended a consumer, which it does not say. A quorum queue that is being deleted can still be counted
   * for a moment, and a new consumer on it then costs the whole connection.
   */
  async whyCancelled(): Promise<Problem> {
    try {
      for (let checks = DELETION_CHECKS; checks > 0; checks--) {
        await this.countReady();
        await pause(DELETION_CHECK_EVERY_MS);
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

  /** AMQP does not answer an ack. This returns once the broker has read every settlement made so far. */
  sync(): Promise<void> {
    if (this.nextSync) return this.nextSync;
    // The settlements of one turn of the event loop share it. Otherwise all but the first would wait for two.
    const next = Promise.all([this.lastSync, nextLoopIteration()]).then(async () => {
      // A flush can itself start a cancel, which the settlements then wait for.
      for (this.flush(); this.cancelling; this.flush()) await this.cancelling;
      // A retired channel that has nothing left goes after this sync, which then answers for all later ones.
      const last = this.done;
      if (!last) this.nextSync = undefined;
      await this.calls.call((raw) => raw.prefetch(this.calls.prefetch));
      if (last) await this.release();
    });
    this.lastSync = next.catch(() => undefined);
    this.nextSync = next;
    return next;
  }

  /** Lets go of the channel as soon as all its deliveries are settled. */
  retire(): void {
    this.retiring = true;
    this.releaseIfDone();
  }

  /** Closes the channel now. The broker takes back what is unsettled. */
  close(): void {
    if (!this.calls.released) this.channel.close();
  }

  /** For `Delivery`, which makes sure that it is called once. */
  settle(delivery: Delivery, outcome: Outcome): void {
    if (this.settlements.unsent.set(delivery, outcome).size > 1) return;
    // A consumer is waiting for the credit. Without one, the settlements of a whole turn can share their frames.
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
    // amqplib queues a cancel behind other calls, but not a settlement. One that overtook the cancel would earn the
    // consumer a message that nobody is waiting for.
    if (this.cancelling || this.settlements.unsent.size === 0) return;
    this.settlements.write();
    for (const listener of this.settlementListeners) listener();
    this.releaseIfDone();
  }

  private receiverFor(consumer: Consumer): Receive {
    return (message) => {
      if (!message) return this.onCancelled(consumer);
      const delivery = this.track(message);
      if (delivery) consumer.onDelivery(delivery);
    };
  }

  private queueArguments(): Table {
    return !this.sharesTimeout && this.info?.type === 'quorum' ? NO_TIMEOUT : NOT_A_STREAM;
  }

  /** Gives nothing for a message that is too near the delivery limit to be handed out. */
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

  /** The broker may have taken the consumer's deliveries back, and would ignore their acks without a word. */
  private onCancelled(consumer: Consumer): void {
    consumer.onCancelled();
    if (this.unsettledCount === 0) return;
    for (const delivery of this.settlements.unsettled) delivery.lose();
    void this.whyCancelled().then(() => this.close());
  }
}

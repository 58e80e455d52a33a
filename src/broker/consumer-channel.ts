import type { ConsumeMessage } from 'amqplib';
import type { Incoming, Table } from '../message/amqp-message.js';
import { Problem, quote } from '../problem/problem.js';
import { brokerUnavailable, refusalText } from './broker-errors.js';
import type { Channel } from './channel.js';
import { Delivery, type Outcome } from './delivery.js';

/** Streams refuse a consumer priority. Without one a stream accepts the consumer, and a nack then closes the connection. */
const NOT_A_STREAM = { 'x-priority': 0 };

// A busy channel holds acks back from a quorum queue for a moment, and drops them if it closes first.
const LINGER_MS = 1000;

export function isAStream(queue: string): Problem {
  return new Problem('wrong-queue-type', `${quote(queue)} is a stream. Read it with GET /v1/streams/{stream}/events.`);
}

export interface Consumer {
  onDelivery(delivery: Delivery): void;
  /** The broker ended the consumer, usually because the queue was deleted. */
  onCancelled(): void;
}

/** A channel that takes deliveries from one queue and settles each of them at most once. */
export class ConsumerChannel {
  /** The size of the unsettled deliveries. */
  bytes = 0;
  /** In the order of their tags. */
  private readonly unsettled = new Set<Delivery>();
  /** Settled here, and not yet written to the broker. */
  private readonly unsent = new Map<Delivery, Outcome>();
  private prefetch = 0;
  private cancelling?: Promise<unknown>;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync?: Promise<void>;
  private retiring = false;

  constructor(
    private readonly channel: Channel,
    readonly queue: string,
    private readonly held: { bytes: number },
  ) {
    channel.onClosed(() => {
      for (const delivery of this.unsettled) delivery.lose();
      this.unsettled.clear();
      this.unsent.clear();
    });
  }

  get failure(): Problem | undefined {
    return this.channel.failure;
  }

  get open(): boolean {
    return this.channel.open && !this.retiring;
  }

  get unsettledCount(): number {
    return this.unsettled.size;
  }

  onClosed(listener: (failure: Problem) => void): () => void {
    return this.channel.onClosed(listener);
  }

  /** Returns the consumer's tag. */
  async consume(prefetch: number, consumer: Consumer, consumeArguments: Table = NOT_A_STREAM): Promise<string> {
    const receive = (message: ConsumeMessage | null): void =>
      message ? consumer.onDelivery(this.track(message)) : consumer.onCancelled();
    try {
      return await this.channel.call(async (raw) => {
        // Both calls are queued in one step, so that no other prefetch can come between them.
        const limited = prefetch === this.prefetch ? undefined : raw.prefetch((this.prefetch = prefetch));
        const [{ consumerTag }] = await Promise.all([
          raw.consume(this.queue, receive, { arguments: consumeArguments }),
          limited,
        ]);
        return consumerTag;
      });
    } catch (error) {
      throw refusalText(error).startsWith("invalid arg 'x-priority'") ? isAStream(this.queue) : error;
    }
  }

  /** Once this returns, the consumer gets nothing more. It never fails: a closed channel has no consumers. */
  async cancel(consumerTag: string): Promise<void> {
    const cancelled = this.channel.call((raw) => raw.cancel(consumerTag)).catch(() => undefined);
    this.cancelling = cancelled;
    await cancelled;
    if (this.cancelling === cancelled) this.cancelling = undefined;
    this.flush();
  }

  /** Why the broker ended a consumer, which it does not say. */
  async whyCancelled(): Promise<Problem> {
    try {
      await this.countReady();
      return brokerUnavailable('The broker cancelled the consumer');
    } catch (error) {
      return Problem.from(error);
    }
  }

  async get(): Promise<Delivery | undefined> {
    const message = await this.channel.call((raw) => raw.get(this.queue));
    return message ? this.track(message) : undefined;
  }

  async countReady(): Promise<number> {
    return (await this.channel.call((raw) => raw.checkQueue(this.queue))).messageCount;
  }

  /** AMQP does not answer an ack. This returns once the broker has read every settlement made so far. */
  sync(): Promise<void> {
    if (this.nextSync) return this.nextSync;
    const next = this.lastSync.then(async () => {
      while (this.cancelling) await this.cancelling;
      this.flush();
      // A retired channel that has nothing left closes after this sync, which then answers for all later ones.
      const last = this.retiring && this.unsettled.size === 0;
      if (!last) this.nextSync = undefined;
      await this.channel.call((raw) => raw.prefetch(this.prefetch));
      if (last) setTimeout(() => this.channel.close(), LINGER_MS).unref();
    });
    this.lastSync = next.catch(() => undefined);
    return (this.nextSync = next);
  }

  /** Closes the channel as soon as all its deliveries are settled. */
  retire(): void {
    this.retiring = true;
    this.closeIfDone();
  }

  /** Closes the channel now. The broker takes back what is unsettled. */
  close(): void {
    this.channel.close();
  }

  /** For `Delivery`, which makes sure that it is called once. */
  settle(delivery: Delivery, outcome: Outcome): void {
    if (this.unsent.set(delivery, outcome).size === 1) process.nextTick(() => this.flush());
  }

  countBytes(change: number): void {
    this.bytes += change;
    this.held.bytes += change;
  }

  private track(message: Incoming): Delivery {
    const delivery = new Delivery(this, message);
    this.unsettled.add(delivery);
    return delivery;
  }

  private flush(): void {
    // amqplib queues a cancel behind other calls, but not a settlement. One that overtook the cancel would earn the
    // consumer a message that nobody is waiting for.
    if (this.cancelling || this.unsent.size === 0) return;
    const { unsettled, unsent } = this;
    // The oldest deliveries are acked in one frame, as far as they run without a break.
    let upTo: Delivery | undefined;
    for (const delivery of unsettled) {
      if (unsent.get(delivery) !== 'ack') break;
      unsent.delete(delivery);
      unsettled.delete((upTo = delivery));
    }
    try {
      if (upTo) this.channel.raw.ack(upTo.message as ConsumeMessage, true);
      for (const [{ message }, outcome] of unsent) this.write(message as ConsumeMessage, outcome);
    } catch {
      // The channel is closing, so the broker takes the deliveries back. `sync` reports it.
    }
    for (const delivery of unsent.keys()) unsettled.delete(delivery);
    unsent.clear();
    this.closeIfDone();
  }

  /** From RabbitMQ 4.3 a reject counts against a quorum queue's delivery limit, and a nack does not. */
  private write(message: ConsumeMessage, outcome: Outcome): void {
    const { raw } = this.channel;
    if (outcome === 'ack') raw.ack(message);
    else if (outcome === 'give-back') raw.nack(message, false, true);
    else raw.reject(message, outcome === 'requeue');
  }

  private closeIfDone(): void {
    if (this.retiring && this.unsettled.size === 0) this.sync().catch(() => undefined);
  }
}

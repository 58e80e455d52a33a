import type { ConsumeMessage } from 'amqplib';
import type { Incoming, Table } from '../message/amqp-message.js';
import { Problem, quote } from '../problem/problem.js';
import { refusalText } from './broker-errors.js';
import type { Channel } from './channel.js';
import { Delivery, type HeldBytes, type Outcome } from './delivery.js';

/** Streams refuse a consumer priority. Without one a stream accepts the consumer, and a nack then closes the connection. */
const NOT_A_STREAM = { 'x-priority': 0 };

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
  private readonly acks = new Set<Delivery>();
  private prefetch = 0;
  private cancels = 0;
  private lastSync: Promise<unknown> = Promise.resolve();
  private nextSync?: Promise<void>;
  private retiring = false;

  constructor(
    private readonly channel: Channel,
    readonly queue: string,
    private readonly held: HeldBytes,
  ) {
    channel.onClosed(() => {
      for (const delivery of this.unsettled) delivery.lose();
      this.unsettled.clear();
      this.acks.clear();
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
    this.cancels++;
    await this.channel.call((raw) => raw.cancel(consumerTag)).catch(() => undefined);
    this.cancels--;
    this.flushAcks();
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
      this.nextSync = undefined;
      this.sendAcks();
      await this.channel.call((raw) => raw.prefetch(this.prefetch));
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
    this.sendAcks();
    this.channel.close();
  }

  /** For `Delivery`, which makes sure that it is called once. */
  settle(delivery: Delivery, outcome: Outcome): void {
    if (outcome === 'ack') {
      if (this.acks.add(delivery).size === 1) process.nextTick(() => this.flushAcks());
      return;
    }
    this.unsettled.delete(delivery);
    const message = delivery.message as ConsumeMessage;
    // From RabbitMQ 4.3 a reject counts against a quorum queue's delivery limit, and a nack does not.
    this.write((raw) =>
      outcome === 'give-back' ? raw.nack(message, false, true) : raw.reject(message, outcome === 'requeue'),
    );
    this.closeIfDone();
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

  /** An ack that overtook a cancel would earn the consumer a message that nobody is waiting for. */
  private flushAcks(): void {
    if (this.cancels === 0) this.sendAcks();
  }

  /** The oldest deliveries are acked in one frame, as far as they run without a break. */
  private sendAcks(): void {
    if (this.acks.size === 0) return;
    let upTo: Delivery | undefined;
    for (const delivery of this.unsettled) {
      if (!this.acks.delete(delivery)) break;
      this.unsettled.delete((upTo = delivery));
    }
    this.write((raw) => {
      if (upTo) raw.ack(upTo.message as ConsumeMessage, true);
      for (const delivery of this.acks) raw.ack(delivery.message as ConsumeMessage);
    });
    for (const delivery of this.acks) this.unsettled.delete(delivery);
    this.acks.clear();
    this.closeIfDone();
  }

  private write(send: (raw: Channel['raw']) => void): void {
    try {
      send(this.channel.raw);
    } catch {
      // The channel is closing, so the broker takes the deliveries back. `sync` reports it.
    }
  }

  private closeIfDone(): void {
    if (!this.retiring || this.unsettled.size > 0) return;
    // A turn later, so that a `sync` for the last settlement comes first.
    setImmediate(() => void this.lastSync.then(() => this.channel.close()));
  }
}

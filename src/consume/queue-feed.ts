import { brokerUnavailable } from '../broker/broker-errors.js';
import type { ConsumerChannel } from '../broker/consumer-channel.js';
import type { Delivery, HeldBytes } from '../broker/delivery.js';
import { type EventStream, messageEvent } from '../http/event-stream.js';
import { Bell } from '../lifecycle/waiting.js';
import { deliveryJson } from '../message/to-delivery.js';
import type { QueueTraffic } from '../metrics/traffic.js';
import type { Problem } from '../problem/problem.js';
import type { Leases } from './leases.js';
import { CLIENT_BYTES, MessageSizes } from './message-sizes.js';

export interface FeedOptions {
  prefetch: number;
  leaseMs: number;
  autoAck: boolean;
  exactBytes: boolean;
}

export interface FeedParts {
  stream: EventStream;
  channel: ConsumerChannel;
  traffic: QueueTraffic;
  leases: Leases;
  held: HeldBytes;
}

/**
 * Feeds one client from one channel. There is one write to the client at a time, and the broker sends no more than
 * the prefetch, so a slow client slows its own feed and nothing piles up.
 */
export class QueueFeed {
  private readonly sizes = new MessageSizes();
  private readonly bell = new Bell();
  private unsent: Delivery[] = [];
  /** Over the byte budget, and to be given back once the consumer that fetched them is gone. */
  private readonly surplus: Delivery[] = [];
  private prefetch: number;
  /** Whether a write is under way or scheduled. It starts true, so that nothing comes before `ready`. */
  private writing = true;
  private cancelled = false;
  private overload?: Problem;

  constructor(
    private readonly parts: FeedParts,
    private readonly options: FeedOptions,
  ) {
    this.prefetch = options.prefetch;
  }

  /** Returns when the stream ends, and throws if the feed fails. */
  async run(): Promise<void> {
    const { channel, stream } = this.parts;
    const broken = (): boolean => this.cancelled || this.overload !== undefined || !channel.open;
    channel.onClosed(() => this.bell.ring());
    let tag: string | undefined;
    try {
      tag = await this.consume();
      stream.ready();
      this.write();
      while (await this.bell.until(() => broken() || this.needsResizing, undefined, stream.signal)) {
        if (broken()) throw await this.explainBreak();
        tag = await this.resize(tag);
      }
    } finally {
      // The client's leases outlive its stream, so the channel stays until they are settled.
      this.cancelled = true;
      if (tag !== undefined) await channel.cancel(tag);
      for (const delivery of [...this.unsent.splice(0), ...this.surplus]) delivery.settle('give-back');
      channel.retire();
    }
  }

  private get fitting(): number {
    return Math.min(this.options.prefetch, this.sizes.fit(CLIENT_BYTES));
  }

  private get needsResizing(): boolean {
    return this.surplus.length > 0 || this.fitting >= 2 * this.prefetch;
  }

  private consume(): Promise<string> {
    return this.parts.channel.consume(this.prefetch, {
      onDelivery: (delivery) => this.receive(delivery),
      onCancelled: () => {
        this.cancelled = true;
        this.bell.ring();
      },
    });
  }

  /** A consumer's prefetch is fixed. The new one starts before the old one stops, or an auto-delete queue would go. */
  private async resize(oldTag: string): Promise<string> {
    this.prefetch = this.fitting;
    const tag = await this.consume();
    await this.parts.channel.cancel(oldTag);
    for (const delivery of this.surplus.splice(0)) delivery.settle('give-back');
    return tag;
  }

  private async explainBreak(): Promise<Problem> {
    if (this.overload) return this.overload;
    // This throws the 404 if the queue was deleted, or the channel's own failure.
    await this.parts.channel.countReady();
    return brokerUnavailable('The broker cancelled the consumer');
  }

  private receive(delivery: Delivery): void {
    const { channel, held } = this.parts;
    this.sizes.note(delivery.bytes);
    if (held.room + delivery.bytes <= 0) this.overload ??= held.overloaded();
    const overBudget = channel.bytes > CLIENT_BYTES && this.prefetch > this.fitting;
    if (overBudget || this.surplus.length > 0 || this.overload) {
      delivery.discard();
      this.surplus.push(delivery);
      return this.bell.ring();
    }
    this.unsent.push(delivery);
    if (this.prefetch < this.options.prefetch) this.bell.ring();
    if (this.writing) return;
    this.writing = true;
    // After the rest of this socket read, so that its messages share one write.
    process.nextTick(() => this.write());
  }

  private write(): void {
    const { stream, leases, traffic, channel } = this.parts;
    const { autoAck } = this.options;
    this.writing = false;
    if (this.unsent.length === 0 || this.cancelled || stream.ended || !channel.open) return;
    const batch = this.unsent.splice(0, autoAck ? Infinity : Math.max(0, leases.room));
    if (this.unsent.length > 0) {
      this.overload ??= leases.overload(false);
      this.bell.ring();
    }
    if (batch.length === 0) return;
    this.writing = true;
    traffic.delivered.sse += batch.length;
    stream.send(autoAck ? this.plainEvents(batch) : this.leasedEvents(batch), (written) => {
      if (autoAck) for (const delivery of batch) delivery.settle(written ? 'ack' : 'give-back');
      if (autoAck && written) traffic.settled.ack += batch.length;
      if (written) this.write();
    });
  }

  private plainEvents(batch: Delivery[]): string {
    return batch.map(({ message }) => messageEvent(deliveryJson(message, this.options.exactBytes))).join('');
  }

  private leasedEvents(batch: Delivery[]): string {
    const { leaseMs, exactBytes } = this.options;
    const now = Date.now();
    const leaseExpiresAt = new Date(now + leaseMs).toISOString();
    const events = batch.map((delivery) => {
      const { receipt } = this.parts.leases.grant(delivery, this.parts.traffic, leaseMs, now);
      return messageEvent(deliveryJson(delivery.message, exactBytes, { receipt, leaseExpiresAt }));
    });
    return events.join('');
  }
}

import { type ConsumerChannel, isAStream } from '../broker/consumer-channel.js';
import type { Consumers } from '../broker/consumers.js';
import type { Delivery, HeldBytes } from '../broker/delivery.js';
import type { Traits } from '../broker/traits.js';
import { Bell } from '../lifecycle/waiting.js';
import { MessageSizes } from '../broker/message-sizes.js';
import { type QueueView, Take, type Want } from './take.js';

const MAX_AT_ONCE = 8;

interface Waiter {
  bell: Bell;
  admitted: boolean;
}

/**
 * The pulls on one queue. A few work at once, each on a channel of its own, and the rest wait in line, so thousands
 * of polls cost the broker no more than a handful.
 */
export class QueuePuller implements QueueView {
  readonly sizes = new MessageSizes();
  likelyReady = 0;
  lastUsed = performance.now();
  private readonly line = new Set<Waiter>();
  /** Those in line whose time is up, but who are owed a look at a queue that may not be empty. */
  private readonly overdue = new Set<Waiter>();
  private channels: ConsumerChannel[] = [];
  private polled = false;
  private working = 0;
  private seeingEmpty = 0;

  constructor(
    private readonly queue: string,
    private readonly consumers: Consumers,
    private readonly traits: Traits,
    readonly held: HeldBytes,
  ) {}

  get idle(): boolean {
    return this.working === 0;
  }

  async take(want: Want): Promise<Delivery[]> {
    if (this.working < MAX_AT_ONCE) this.working++;
    else if (!(await this.waitInLine(want))) return [];
    let channel: ConsumerChannel | undefined;
    try {
      channel = await this.channel();
      return await new Take(channel, want, this).run(this.polled);
    } catch (error) {
      this.likelyReady = 0;
      this.traits.forget(this.queue);
      throw error;
    } finally {
      if (channel?.open) this.channels.push(channel);
      this.lastUsed = performance.now();
      this.admitNext();
    }
  }

  async whileEmpty(wait: () => Promise<unknown>): Promise<void> {
    this.seeingEmpty++;
    for (const waiter of this.overdue) waiter.bell.ring();
    await wait();
    this.seeingEmpty--;
  }

  /** The channels close once their leases are settled. */
  retire(): void {
    for (const channel of this.channels.splice(0)) channel.retire();
  }

  private async waitInLine({ deadline, signal }: Want): Promise<boolean> {
    const waiter = { bell: new Bell(), admitted: false };
    this.line.add(waiter);
    if (!(await waiter.bell.until(() => waiter.admitted, deadline - performance.now(), signal))) {
      this.overdue.add(waiter);
      await waiter.bell.until(() => waiter.admitted || this.seeingEmpty > 0, undefined, signal);
      this.overdue.delete(waiter);
    }
    this.line.delete(waiter);
    return waiter.admitted;
  }

  private admitNext(): void {
    const [next] = this.line;
    if (!next) return void this.working--;
    this.line.delete(next);
    next.admitted = true;
    next.bell.ring();
  }

  /** A channel with no leases on it is best: the next pull's acks then fit one frame. */
  private async channel(): Promise<ConsumerChannel> {
    const { type, autoDelete } = await this.traits.ofQueue(this.queue);
    if (type === 'stream') throw isAStream(this.queue);
    if (autoDelete !== this.polled) this.retire();
    this.polled = autoDelete;
    this.channels = this.channels.filter((channel) => channel.open);
    const clear = this.channels.findIndex((channel) => channel.unsettledCount === 0);
    const mayOpen = this.channels.length + this.working <= MAX_AT_ONCE;
    const [reused] = clear < 0 && mayOpen ? [] : this.channels.splice(Math.max(clear, 0), 1);
    return reused ?? this.consumers.open(this.queue, autoDelete ? 'get' : 'consume');
  }
}

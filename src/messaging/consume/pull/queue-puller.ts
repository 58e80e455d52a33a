import type { ConsumerChannel } from '../../../broker/consuming/channel/consumer-channel.js';
import type { Consumers } from '../../../broker/consuming/consumers.js';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { CLIENT_BYTES, MessageSizes } from '../../../broker/consuming/message-sizes.js';
import { refusedAsNotQuorum } from '../../../broker/dialect/arguments.js';
import { hasCode, reachedLimit } from '../../../broker/dialect/broker-errors.js';
import type { QueueInspector } from '../../../broker/queue-inspector.js';
import { nextLoopIteration } from '../../../core/lifecycle/waiting.js';
import type { HeldBytes } from '../../../core/limits/held-bytes.js';
import { Backlog } from './backlog.js';
import { PullGroup } from './pull-group.js';
import { PullWaitList, type Waiter } from './pull-wait-list.js';
import { Pull, type PullOptions, type QueueView } from './pull.js';
import { QueueChannels } from './queue-channels.js';

const AT_ONCE = 8;
// A get brings one message, so a queue that is read with gets can go faster only by having more of them under way.
const MAX_GETS_AT_ONCE = 64;
// A round costs the broker as much as several messages do. On a deep queue, a small one gains more by waiting for company.
const SMALL_ROUNDS_AT_ONCE = 3;
const WORTH_A_ROUND = 12;
const COUNT_EVERY_MS = 20;

/**
 * The pulls on one queue. A few work at once, each on a channel of its own, and the rest wait in line, so thousands
 * of polls cost the broker no more than a handful. While the queue has messages for them, all in line go together.
 */
export class QueuePuller implements QueueView {
  readonly sizes = new MessageSizes();
  readonly backlog = new Backlog();
  consumedAt = -Infinity;
  lastUsed = performance.now();
  private readonly line: PullWaitList;
  private readonly channels: QueueChannels;
  private working = 0;
  private atOnce = AT_ONCE;
  private countedAt = -Infinity;
  private admitting = false;

  constructor(
    private readonly queue: string,
    consumers: Consumers,
    private readonly inspector: QueueInspector,
    readonly held: HeldBytes,
  ) {
    this.line = new PullWaitList(queue);
    this.channels = new QueueChannels(queue, consumers, AT_ONCE);
  }

  get idle(): boolean {
    return this.line.size === 0 && this.working === 0;
  }

  take(options: PullOptions): Promise<Delivery[]> {
    return this.line.wait(options, this.admitSoon);
  }

  noteDelivery(bytes: number): void {
    this.sizes.note(bytes);
    this.line.deliveries++;
  }

  claimCount(): boolean {
    const now = performance.now();
    if (this.line.size < 2 || this.line.waitingOnEmpty > 0 || this.backlog.certain > 0) return false;
    if (now - this.countedAt < COUNT_EVERY_MS) return false;
    this.countedAt = now;
    return true;
  }

  whileEmpty(wait: () => Promise<unknown>): Promise<void> {
    this.atOnce = AT_ONCE;
    return this.line.whileEmpty(wait);
  }

  /** The channels close once their leases are settled. */
  retire(): void {
    this.channels.retire();
  }

  /** How many messages one round can be expected to bring, and its pulls to hand out. */
  private get roomInGroup(): number {
    return this.sizes.known ? Math.min(this.backlog.certain, this.sizes.fit(CLIENT_BYTES)) : 0;
  }

  /** A pull whose caller is out of room goes alone, and is refused alone. */
  private readonly hasRoom = ({ account }: PullOptions): boolean => this.held.hasRoomFor(account);

  /** Not at once, so that the pulls of one turn of the event loop can go together. */
  private readonly admitSoon = (): void => {
    if (this.admitting) return;
    this.admitting = true;
    void nextLoopIteration().then(() => {
      this.admitting = false;
      while (this.working < this.atOnce && this.admit(this.line.next(this.roomInGroup, this.hasRoom)));
    });
  };

  private admit(waiters: Waiter[]): boolean {
    const [first] = waiters;
    if (!first) return false;
    const small = waiters.reduce((sum, { options }) => sum + options.max, 0) < WORTH_A_ROUND;
    if (small && this.backlog.certain > WORTH_A_ROUND && this.working >= SMALL_ROUNDS_AT_ONCE) return false;
    if (waiters.length === 1) first.serve(this.work(first.options));
    else {
      const group = new PullGroup(
        waiters.map(({ options }) => options),
        this.held.deliveries,
      );
      const shares = this.work(group).then((taken = []) => group.share(taken));
      waiters.forEach((waiter, index) => waiter.serve(shares.then((all) => all[index])));
    }
    return true;
  }

  /** Gives nothing if the broker has no channel to spare for more speed. */
  private async work(options: PullOptions): Promise<Delivery[] | undefined> {
    this.working++;
    try {
      return await this.takeOnce(options);
    } catch (error) {
      if (refusedAsNotQuorum(error)) return await this.takeOnce(options);
      if (!reachedLimit(error) || this.working <= AT_ONCE) throw error;
      this.atOnce = AT_ONCE;
      return undefined;
    } finally {
      this.working--;
      this.lastUsed = performance.now();
      this.admitSoon();
    }
  }

  private async takeOnce(options: PullOptions): Promise<Delivery[]> {
    let channel: ConsumerChannel | undefined;
    try {
      const info = await this.inspector.ofQueue(this.queue);
      // A count from before the queue was replaced would group pulls that must each go alone.
      if (info.autoDelete || info.singleActiveConsumer) this.backlog.forget();
      channel = await this.channels.lend(info);
      const taken = await new Pull(channel, options, this).run(info);
      if (info.autoDelete && taken.length > 0) this.atOnce = Math.min(this.atOnce + 1, MAX_GETS_AT_ONCE);
      return taken;
    } catch (error) {
      this.backlog.forget();
      if (!hasCode(error, 'overloaded')) this.inspector.forget(this.queue);
      throw error;
    } finally {
      if (channel) this.channels.putBack(channel);
    }
  }
}

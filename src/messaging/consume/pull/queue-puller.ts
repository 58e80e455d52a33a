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
// Each basic.get returns one message, so the only way to read an auto-delete queue faster is to run more of them at
// once.
const MAX_GETS_AT_ONCE = 64;
// A fetch costs the broker as much as several messages do. On a backlog, small pulls are held briefly so that they can
// be batched.
const SMALL_FETCHES_AT_ONCE = 3;
const SMALL_FETCH_MESSAGES = 12;
const COUNT_INTERVAL_MS = 20;

/**
 * Schedules the pulls on one queue. A few run at once, each on its own channel, and the others wait. Thousands of pulls
 * therefore cost the broker no more than a few. While the queue has enough messages, the waiting pulls are grouped into
 * one fetch.
 */
export class QueuePuller implements QueueView {
  readonly sizes = new MessageSizes();
  readonly backlog = new Backlog();
  consumedAt = -Infinity;
  lastUsed = performance.now();
  private readonly waitList: PullWaitList;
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
    this.waitList = new PullWaitList(queue);
    this.channels = new QueueChannels(queue, consumers, AT_ONCE, () => this.backlog.noteRequeue());
  }

  get idle(): boolean {
    return this.waitList.size === 0 && this.working === 0;
  }

  take(options: PullOptions): Promise<Delivery[]> {
    return this.waitList.wait(options, this.admitSoon);
  }

  noteDelivery(bytes: number): void {
    this.sizes.note(bytes);
    this.waitList.deliveries++;
  }

  claimCount(): boolean {
    const now = performance.now();
    if (this.waitList.size < 2 || this.waitList.waitingOnEmpty > 0 || this.backlog.certain > 0) return false;
    if (now - this.countedAt < COUNT_INTERVAL_MS) return false;
    this.countedAt = now;
    return true;
  }

  whileEmpty(wait: () => Promise<unknown>): Promise<void> {
    this.atOnce = AT_ONCE;
    return this.waitList.whileEmpty(wait);
  }

  /** Releases each channel once its leases are settled. */
  retire(): void {
    this.channels.retire();
  }

  /** How many messages a group can expect to fetch and pass to its clients. */
  private get groupCapacity(): number {
    return this.sizes.known ? Math.min(this.backlog.certain, this.sizes.fit(CLIENT_BYTES)) : 0;
  }

  /** A pull whose caller has no capacity left is not grouped, so that its refusal does not affect other pulls. */
  private readonly hasCapacity = ({ account }: PullOptions): boolean => this.held.hasRoomFor(account);

  /** Starts waiting pulls in the next event-loop iteration, so that pulls that arrive together can be grouped. */
  private readonly admitSoon = (): void => {
    if (this.admitting) return;
    this.admitting = true;
    void nextLoopIteration().then(() => {
      this.admitting = false;
      while (this.working < this.atOnce && this.admit(this.waitList.next(this.groupCapacity, this.hasCapacity)));
    });
  };

  private admit(waiters: Waiter[]): boolean {
    const [first] = waiters;
    if (!first) return false;
    const small = waiters.reduce((sum, { options }) => sum + options.max, 0) < SMALL_FETCH_MESSAGES;
    if (small && this.backlog.certain > SMALL_FETCH_MESSAGES && this.working >= SMALL_FETCHES_AT_ONCE) return false;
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

  /**
   * Returns undefined if this fetch is an extra one beyond `AT_ONCE` and a broker limit leaves no channel for it. The
   * pull then waits again.
   */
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
      // The queue may have been replaced since the last count. That count would group pulls that must now run
      // separately.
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

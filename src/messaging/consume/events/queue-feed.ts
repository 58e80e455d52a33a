import { type Delivery, giveBack } from '../../../broker/consuming/delivery.js';
import type { Account } from '../../../core/limits/accounts.js';
import type { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { EventStream } from '../../../http/events/event-stream.js';
import { eventText } from '../../../http/events/event-text.js';
import { joinText, type Text } from '../../../core/message/text.js';
import type { QueueTraffic } from '../../../metrics/traffic.js';
import type { Problem } from '../../../core/problem/problem.js';
import type { Leases, LeaseTerms } from '../leases/leases.js';
import type { Progress } from '../progress.js';
import { render } from '../render.js';
import type { Feed } from '../supply/feed.js';
import type { Feeds } from '../supply/feeds.js';

export interface FeedOptions extends LeaseTerms {
  account: Account;
  prefetch: number;
  autoAck: boolean;
  exactBytes: boolean;
}

export interface FeedParts {
  queue: string;
  stream: EventStream;
  feeds: Feeds;
  traffic: QueueTraffic;
  leases: Leases;
  held: HeldBytes;
  progress: Progress;
}

/**
 * Streams messages from one queue to one client. Only one write to the client is in progress at a time, and the
 * feed takes no more than the prefetch. A slow client therefore slows only its own feed, and messages do not
 * accumulate.
 */
export class QueueFeed {
  private readonly feed: Feed;
  private readonly unsent: Delivery[] = [];
  /** Whether a write is in progress or scheduled. It starts as true, so that no message precedes the `ready` event. */
  private writing = true;

  constructor(
    private readonly parts: FeedParts,
    private readonly options: FeedOptions,
  ) {
    const { queue, stream, held, traffic } = parts;
    this.feed = parts.feeds.create({
      queue,
      prefetch: options.prefetch,
      account: options.account.id,
      budget: held.deliveries,
      // A queue's clients share half of the budget. This also limits how much the broker reads into memory for them at
      // once.
      shareBytes: () => held.deliveries.limit / 2 / traffic.users,
      onStarted: () => {
        stream.ready();
        this.write();
      },
      onDelivery: (delivery) => this.receive(delivery),
    });
  }

  /** Returns when the stream ends, and throws if the feed fails. */
  async run(): Promise<void> {
    try {
      await this.feed.run(this.parts.stream.signal);
    } finally {
      giveBack(this.unsent.splice(0));
    }
  }

  private receive(delivery: Delivery): void {
    const { id } = this.options.account;
    if (delivery.account !== id && !delivery.chargeTo(id)) this.feed.fail(this.parts.held.overloaded());
    this.unsent.push(delivery);
    if (this.writing) return;
    this.writing = true;
    // Wait until the rest of this socket read is processed, so that its messages share one write.
    process.nextTick(() => this.write());
  }

  private write(): void {
    const { queue, stream, feeds, leases, traffic } = this.parts;
    const { account, autoAck, exactBytes } = this.options;
    this.writing = false;
    if (feeds.supply.isPaused(queue)) giveBack(this.unsent.splice(0));
    if (this.unsent.length === 0 || stream.ended) return;
    const batch = this.unsent.splice(0, autoAck ? Infinity : leases.roomFor(account)).filter(({ pending }) => pending);
    if (batch.length > 0) {
      this.writing = true;
      traffic.delivered.sse += batch.length;
      for (const delivery of batch) this.parts.progress.begin(delivery);
      const granted = autoAck ? undefined : leases.grant(batch, traffic, this.options);
      const rendered = render(batch, exactBytes, granted);
      if (Array.isArray(rendered)) this.send(batch, rendered);
      else void rendered.then((texts) => (granted && stream.ended ? leases.revoke(granted) : this.send(batch, texts)));
    }
    if (this.unsent.length > 0) this.feed.fail(leases.overload(account, false) as Problem);
  }

  private send(batch: Delivery[], texts: Text[]): void {
    const { stream, traffic, held } = this.parts;
    const { account, autoAck } = this.options;
    let unwritten = 0;
    stream.deliver(joinText(texts.map((text) => eventText(text))), batch.length, (written) => {
      held.deliveries.add(account.id, -unwritten);
      if (autoAck) for (const delivery of batch) delivery.settle(written ? 'ack' : 'give-back');
      if (autoAck && written) traffic.settled.ack += batch.length;
      if (written) this.write();
    });
    // Bytes that the socket has not accepted yet stay in memory even if their leases expire, so they are charged
    // separately.
    if (!stream.ended) unwritten = stream.backlog;
    held.deliveries.add(account.id, unwritten);
  }
}

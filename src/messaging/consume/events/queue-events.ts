import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { Broker } from '../../../broker/broker.js';
import { shouldWaitOut, supervise } from '../../../broker/consuming/supervise.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { EventStream } from '../../../http/events/event-stream.js';
import { EventStreams, type Listener } from '../../../http/events/event-streams.js';
import { Traffic } from '../../../metrics/traffic.js';
import type { QueueEventsQuery } from '../consume.dto.js';
import { Leases } from '../leases/leases.js';
import { Progress } from '../progress.js';
import { Feeds } from '../supply/feeds.js';
import { type FeedOptions, QueueFeed } from './queue-feed.js';

/** Streams a queue's messages as server-sent events. Each message goes to one of the queue's clients. */
@Injectable()
export class QueueEvents {
  constructor(
    private readonly streams: EventStreams,
    private readonly broker: Broker,
    private readonly feeds: Feeds,
    private readonly inspector: QueueInspector,
    private readonly leases: Leases,
    private readonly held: HeldBytes,
    private readonly traffic: Traffic,
    private readonly progress: Progress,
  ) {}

  serve(caller: Caller, queue: string, query: QueueEventsQuery, listener: Listener): Promise<void> {
    caller.require('read', 'queue', queue);
    const { account } = caller;
    const { prefetch, autoAck, encoding } = query;
    const options = {
      account,
      prefetch: autoAck ? (prefetch ?? 500) : Math.min(prefetch ?? 10, account.maxLeases ?? Infinity),
      ...this.leases.checkedTerms(queue, query),
      autoAck,
      exactBytes: encoding === 'base64',
    };
    return this.streams.serve('queue', listener, (stream) =>
      supervise(
        this.broker,
        stream.signal,
        () => this.feed(queue, options, stream),
        (problem) => {
          if (!shouldWaitOut(problem, stream.opened)) throw problem;
        },
      ),
    );
  }

  private async feed(queue: string, options: FeedOptions, stream: EventStream): Promise<void> {
    const { feeds, leases, held, progress } = this;
    this.broker.requireReady();
    const overload = leases.overload(options.account, options.autoAck);
    if (overload) throw overload;
    // This proves that the queue exists, before its name becomes a metric label.
    await this.inspector.ofQueue(queue);
    if (stream.ended) return;
    const traffic = this.traffic.queue(queue);
    traffic.users++;
    try {
      await new QueueFeed({ queue, stream, feeds, traffic, leases, held, progress }, options).run();
    } finally {
      traffic.users--;
      traffic.lastUsed = Date.now();
    }
  }
}

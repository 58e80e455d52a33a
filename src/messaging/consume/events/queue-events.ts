import { Injectable } from '@nestjs/common';
import type { Caller } from '../../../auth/caller.js';
import { Broker } from '../../../broker/broker.js';
import { Consumers } from '../../../broker/consuming/consumers.js';
import { shouldWaitOut, supervise } from '../../../broker/consuming/supervise.js';
import { HeldBytes } from '../../../core/limits/held-bytes.js';
import type { EventStream } from '../../../http/events/event-stream.js';
import { EventStreams, type Listener } from '../../../http/events/event-streams.js';
import { Traffic } from '../../../metrics/traffic.js';
import type { QueueEventsQuery } from '../consume.dto.js';
import { Leases } from '../leases/leases.js';
import { Progress } from '../progress.js';
import { type FeedOptions, QueueFeed } from './queue-feed.js';

/** Streams a queue's messages as server-sent events. Each message goes to one of the queue's clients. */
@Injectable()
export class QueueEvents {
  constructor(
    private readonly streams: EventStreams,
    private readonly broker: Broker,
    private readonly consumers: Consumers,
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
    const { leases, held, progress } = this;
    this.broker.requireReady();
    const overload = leases.overload(options.account, options.autoAck);
    if (overload) throw overload;
    // Opening the channel also proves that the queue exists, before its name becomes a metric label.
    const channel = await this.consumers.open(queue);
    if (stream.ended) return channel.retire();
    const traffic = this.traffic.queue(queue);
    traffic.users++;
    try {
      await new QueueFeed({ stream, channel, traffic, leases, held, progress }, options).run();
    } finally {
      traffic.users--;
      traffic.lastUsed = Date.now();
    }
  }
}

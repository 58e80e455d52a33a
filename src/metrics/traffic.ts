import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import type { ProblemCode } from '../core/problem/problem.js';
import { NameTable, type Tracked } from './name-table.js';
import { addScraped, type Sample } from './scraped.js';

export type PublishOutcome = 'confirmed' | ProblemCode;

export class QueueTraffic implements Tracked {
  readonly delivered = { pull: 0, sse: 0, webhook: 0 };
  readonly settled = { ack: 0, nack: 0, reject: 0, retry: 0, dead: 0, expired: 0 };
  leases = 0;
  /** The number of open streams, pulls and webhooks that use the queue. */
  users = 0;
  lastUsed = 0;

  get busy(): boolean {
    return this.leases > 0 || this.users > 0;
  }
}

class ExchangeTraffic implements Tracked {
  readonly outcomes: Partial<Record<PublishOutcome, number>> = { confirmed: 0 };
  readonly busy = false;
  lastUsed = 0;
}

/**
 * Counts messages in plain numbers and converts them to series only at a scrape. This keeps label lookups off the hot
 * path.
 */
@Injectable()
export class Traffic {
  readonly queues = new NameTable(() => new QueueTraffic());
  private readonly exchanges = new NameTable(() => new ExchangeTraffic());

  constructor(private readonly registry: Registry) {
    this.counter(
      'published',
      'Messages sent to a publish route, by outcome.',
      'exchange',
      this.exchanges,
      'outcome',
      (entry) => entry.outcomes,
    );
    this.counter(
      'delivered',
      'Messages delivered to clients.',
      'queue',
      this.queues,
      'transport',
      (entry) => entry.delivered,
    );
    this.counter('settled', 'Settled deliveries, by action.', 'queue', this.queues, 'action', (entry) => entry.settled);
    addScraped(registry, 'hopgate_leases', 'Deliveries that this replica has leased to clients.', ['queue'], () =>
      [...this.queues.entries].map(([queue, { leases }]) => [leases, { queue }]),
    );
  }

  /** Returns the counters of a queue. Call it only for a queue that is known to exist. */
  queue(name: string): QueueTraffic {
    return this.queues.get(name, true);
  }

  published(exchange: string, outcome: PublishOutcome, count = 1): void {
    const exists =
      outcome === 'confirmed' ||
      outcome === 'unroutable' ||
      outcome === 'broker-rejected' ||
      exchange === 'amq.default';
    const { outcomes } = this.exchanges.get(exchange, exists);
    outcomes[outcome] = (outcomes[outcome] ?? 0) + count;
  }

  private counter<Entry extends Tracked>(
    name: string,
    help: string,
    nameLabel: string,
    table: NameTable<Entry>,
    kindLabel: string,
    countsOf: (entry: Entry) => Record<string, number>,
  ): void {
    addScraped(this.registry, `hopgate_${name}_total`, help, [nameLabel, kindLabel], () => {
      table.prune();
      return [...table.entries].flatMap(([owner, entry]) =>
        Object.entries(countsOf(entry)).map(([kind, count]): Sample => [
          count,
          { [nameLabel]: owner, [kindLabel]: kind },
        ]),
      );
    });
  }
}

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
  /** Open streams, pulls and webhooks. */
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

/** Counts messages in plain numbers, and turns them into series only at a scrape, which keeps labels off the hot path. */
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
      (of) => of.outcomes,
    );
    this.counter('delivered', 'Messages handed to clients.', 'queue', this.queues, 'transport', (of) => of.delivered);
    this.counter('settled', 'Deliveries settled, by how.', 'queue', this.queues, 'action', (of) => of.settled);
    addScraped(registry, 'hopgate_leases', 'Deliveries that this replica has leased to clients.', ['queue'], () =>
      [...this.queues.entries].map(([queue, { leases }]) => [leases, { queue }]),
    );
  }

  /** For a queue that is known to exist. */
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

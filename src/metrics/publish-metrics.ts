import { Injectable } from '@nestjs/common';
import { Histogram, Registry } from 'prom-client';
import type { SlowTarget } from '../broker/dialect/slow-target.js';
import { Publisher, type PublishObserver } from '../broker/publishing/publisher.js';

import { LATENCY_BUCKETS } from './latency-buckets.js';
import { NameTable, OTHER } from './name-table.js';
import { addScraped } from './scraped.js';

/** Reports confirm latency, and the messages that were refused because their target is slow. */
@Injectable()
export class PublishMetrics implements PublishObserver {
  private readonly confirms: Histogram;
  private readonly throttled = new NameTable(() => ({ count: 0, lastUsed: 0, busy: false }));

  constructor(registry: Registry, publisher: Publisher) {
    this.confirms = new Histogram({
      name: 'hopgate_publish_confirm_seconds',
      help: 'Time from sending a message to its confirm.',
      buckets: LATENCY_BUCKETS,
      registers: [registry],
    });
    addScraped(
      registry,
      'hopgate_publish_throttled_total',
      'Messages that were refused because their target is not keeping up.',
      ['exchange', 'queue'],
      () => {
        this.throttled.prune();
        return [...this.throttled.entries].map(([name, { count }]) => {
          const [exchange, queue] = name === OTHER ? [OTHER, OTHER] : (JSON.parse(name) as [string, string]);
          return [count, { exchange, queue }];
        });
      },
    );
    publisher.observe(this);
  }

  onConfirmed(seconds: number): void {
    this.confirms.observe(seconds);
  }

  onThrottled({ exchange, queue }: SlowTarget): void {
    this.throttled.get(JSON.stringify([exchange, queue]), true).count++;
  }
}

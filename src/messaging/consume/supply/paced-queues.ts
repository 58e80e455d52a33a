import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { Delivery } from '../../../broker/consuming/delivery.js';
import { Control } from '../../../broker/control.js';
import { QueueInspector } from '../../../broker/queue-inspector.js';
import { Background } from '../../../core/lifecycle/background.js';
import { GATEWAY_ACCOUNT } from '../../../core/limits/accounts.js';
import { Pacer } from '../../controls/pacer.js';
import { QueueControls } from '../../controls/queue-controls.js';
import { RateBuckets } from '../../controls/rate-buckets.js';
import type { PullOptions } from '../pull/pull.js';
import { Pullers } from '../pull/pullers.js';
import { type Availability, Dispenser, type Stock } from './dispenser.js';

const SWEEP_INTERVAL_MS = 10_000;
const EMPTY_RECHECK_MS = 100;
const OCCUPIED_RECHECK_MS = 20;
// A count keeps a classic queue from expiring, and reveals that a queue was deleted.
const PAUSED_RECHECK_MS = 400;

/**
 * Pulls from queues that are paused or have a rate limit. It counts their messages instead of waiting with a consumer,
 * because a message that arrived without a permit would have to be requeued.
 */
@Injectable()
export class PacedQueues {
  private readonly dispensers = new Map<string, Dispenser>();
  private readonly fetchedAt = new LRUCache<string, number>({ max: 10_000 });

  constructor(
    private readonly controls: QueueControls,
    private readonly buckets: RateBuckets,
    private readonly pullers: Pullers,
    private readonly control: Control,
    private readonly inspector: QueueInspector,
    private readonly background: Background,
  ) {
    background.every(SWEEP_INTERVAL_MS, 'forget idle paced queues', () => {
      for (const [queue, { idle }] of this.dispensers) if (idle) this.dispensers.delete(queue);
    });
  }

  take(queue: string, options: PullOptions): Promise<Delivery[]> {
    const dispenser = this.dispensers.get(queue) ?? this.newDispenser(queue);
    this.dispensers.set(queue, dispenser);
    return dispenser.take(options);
  }

  private newDispenser(queue: string): Dispenser {
    const stock: Stock = { check: () => this.check(queue), take: (options) => this.fetch(queue, options) };
    return new Dispenser(queue, stock, () => this.controls.of(queue), new Pacer(queue, this.buckets));
  }

  private fetch(queue: string, options: PullOptions): Promise<Delivery[]> {
    this.fetchedAt.set(queue, performance.now());
    return this.pullers.take(queue, options);
  }

  private async check(queue: string): Promise<Availability> {
    const { ready, consumers } = await this.control.inspectQueue(queue);
    const { type, expiresMs = Infinity, singleActiveConsumer: toOnePull } = await this.inspector.ofQueue(queue);
    const { paused, ratePerSecond = Infinity } = this.controls.of(queue);
    const fetchesSoon = !paused && ready > 0 && 1000 / ratePerSecond < expiresMs / 2;
    const unusedMs = performance.now() - (this.fetchedAt.get(queue) ?? -Infinity);
    if (type === 'quorum' && !fetchesSoon && unusedMs > expiresMs / 2) await this.keepAlive(queue);
    if (paused) return { count: 0, toOnePull, recheckMs: PAUSED_RECHECK_MS };
    if (toOnePull && ready > 0 && consumers > 0) return { count: 0, toOnePull, recheckMs: OCCUPIED_RECHECK_MS };
    return { count: ready, toOnePull, recheckMs: EMPTY_RECHECK_MS };
  }

  /** Only a consumer keeps a quorum queue from expiring, and it cannot start without asking for a message. */
  private async keepAlive(queue: string): Promise<void> {
    const options = { account: GATEWAY_ACCOUNT, max: 1, deadline: 0, signal: this.background.signal };
    for (const delivery of await this.fetch(queue, options)) {
      if (delivery.channel.isAtLimit?.(delivery)) void delivery.channel.rescue?.(delivery);
      else delivery.settle('give-back');
    }
  }
}

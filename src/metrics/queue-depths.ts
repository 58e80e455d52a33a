import { Injectable } from '@nestjs/common';
import pLimit from 'p-limit';
import { Broker } from '../broker/broker.js';
import { Control } from '../broker/control.js';
import type { QueueState } from '../broker/declarations.js';
import { hasCode } from '../broker/dialect/broker-errors.js';
import { splitList } from '../core/config/setting-checks.js';
import { Settings } from '../core/config/settings.js';
import { Log } from '../core/logging/log.js';
import { CachedValue } from './cached-value.js';
import { DeclaredQueues } from './declared-queues.js';
import { ListedQueues } from './listed-queues.js';
import { OTHER } from './name-table.js';
import { Traffic } from './traffic.js';

const MAX_AGE_MS = 5000;
// A queue is inspected for this long after its last use. The broker counts an inspection as use, so this is also the
// longest that scrapes can extend the life of a queue with `expiresMs`.
const IN_USE_MS = 300_000;
// Callers' inspections use the same channels, and must not have to wait behind a scrape.
const MAX_CONCURRENT_INSPECTIONS = 16;

/** Reads queue depths over AMQP, for queues whose depth must be current and when the management API is unavailable. */
@Injectable()
export class QueueDepths {
  readonly watched: Set<string>;
  private readonly states = new Map<string, QueueState & { requestedAt: number }>();
  private readonly limiter = pLimit(MAX_CONCURRENT_INSPECTIONS);
  private readonly refresh = new CachedValue(() => this.inspectAll(), {
    reuseMs: 1000,
    maxMs: 0,
  });

  constructor(
    private readonly control: Control,
    private readonly traffic: Traffic,
    private readonly declared: DeclaredQueues,
    private readonly listed: ListedQueues,
    settings: Settings,
    private readonly broker: Broker,
    private readonly log: Log,
  ) {
    this.watched = new Set(splitList(settings.WATCH_QUEUES));
  }

  /** Omits a queue that responds slowly, so that it does not hold up the results of the other queues. */
  async get(): Promise<Map<string, QueueState>> {
    await this.refresh.get();
    for (const [queue, { requestedAt }] of this.states)
      if (performance.now() - requestedAt > MAX_AGE_MS) this.states.delete(queue);
    return this.states;
  }

  private queuesToInspect(): Set<string> {
    const since = Date.now() - IN_USE_MS;
    const inUse = [...this.traffic.queues.entries].filter(
      ([name, use]) => name !== OTHER && (use.busy || use.lastUsed > since),
    );
    const unlisted = this.listed.working ? [] : this.declared.isStream.keys();
    return new Set([...this.watched, ...inUse.map(([name]) => name), ...unlisted]);
  }

  private inspectAll(): Promise<unknown> {
    return Promise.all([...this.queuesToInspect()].map((queue) => this.limiter(() => this.inspect(queue))));
  }

  private async inspect(queue: string): Promise<void> {
    const requestedAt = performance.now();
    try {
      const state = await this.control.inspectQueue(queue);
      this.states.set(queue, { ...state, requestedAt });
    } catch (error) {
      this.states.delete(queue);
      if (hasCode(error, 'queue-not-found')) this.declared.forget(queue);
      else if (this.broker.ready)
        this.log.failure('The depth of a queue could not be read for /metrics', error, { queue });
    }
  }
}

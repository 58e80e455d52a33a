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
// Asking about a queue counts as using it, so a queue with `expiresMs` lives at most this much longer.
const IN_USE_MS = 300_000;
// Callers' own inspections share these channels, and must not wait behind a scrape.
const ASKS_AT_ONCE = 16;

/** Asks the broker by AMQP for the depths that must be fresh, and for those that the management API cannot give. */
@Injectable()
export class QueueDepths {
  readonly watched: Set<string>;
  private readonly states = new Map<string, QueueState & { askedAt: number }>();
  private readonly turns = pLimit(ASKS_AT_ONCE);
  private readonly round = new CachedValue(() => this.askAll(), {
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

  /** A queue that is slow to answer is left out, and holds up no other. */
  async get(): Promise<Map<string, QueueState>> {
    await this.round.get();
    for (const [queue, { askedAt }] of this.states)
      if (performance.now() - askedAt > MAX_AGE_MS) this.states.delete(queue);
    return this.states;
  }

  private wanted(): Set<string> {
    const since = Date.now() - IN_USE_MS;
    const inUse = [...this.traffic.queues.entries].filter(
      ([name, use]) => name !== OTHER && (use.busy || use.lastUsed > since),
    );
    const unlisted = this.listed.working ? [] : this.declared.isStream.keys();
    return new Set([...this.watched, ...inUse.map(([name]) => name), ...unlisted]);
  }

  private askAll(): Promise<unknown> {
    return Promise.all([...this.wanted()].map((queue) => this.turns(() => this.ask(queue))));
  }

  private async ask(queue: string): Promise<void> {
    const askedAt = performance.now();
    try {
      const state = await this.control.inspectQueue(queue);
      this.states.set(queue, { ...state, askedAt });
    } catch (error) {
      this.states.delete(queue);
      if (hasCode(error, 'queue-not-found')) this.declared.forget(queue);
      else if (this.broker.ready)
        this.log.failure('The depth of a queue could not be read for /metrics', error, { queue });
    }
  }
}

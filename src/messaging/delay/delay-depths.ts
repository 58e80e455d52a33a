import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import type { Caller } from '../../auth/caller.js';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { Log } from '../../core/logging/log.js';
import { CachedValue } from '../../metrics/cached-value.js';
import { depthOf, ListedQueues } from '../../metrics/listed-queues.js';
import { addScraped } from '../../metrics/scraped.js';
import { DueRelay } from './due-relay.js';
import { DUE, levelName, LEVELS_ASCENDING, SOON, UNDELIVERABLE } from './ladder.js';
import { stateWhenUnheld } from './state-when-unheld.js';

const REQUIRED_QUEUES = [DUE, ...LEVELS_ASCENDING.map(levelName)];
const ALL_QUEUES = [SOON, ...REQUIRED_QUEUES];
const WAIT_FOR_SCANS_MS = 3000;

/** Counts the messages in the delay queues. */
@Injectable()
export class DelayDepths {
  private readonly cachedCount = new CachedValue(
    () => this.countOverAmqp().catch(this.log.onFailure('The delayed messages could not be counted')),
    { reuseMs: 1000, maxMs: 5000 },
  );

  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly listed: ListedQueues,
    private readonly relay: DueRelay,
    registry: Registry,
    private readonly log: Log,
  ) {
    addScraped(
      registry,
      'hopgate_delayed_waiting',
      'Delayed and retried messages that are waiting in the delay queues. Every replica reports the same queues, so aggregate with max.',
      [],
      async () => [[await this.waiting()]],
    );
  }

  /** Returns the broker's current counts. The metric can lag behind them, because it uses the broker's statistics. */
  async count(caller: Caller): Promise<{ waiting: number; undeliverable: number }> {
    caller.requireScope('monitor');
    this.broker.requireReady();
    if (!this.relay.reads(DUE)) return { waiting: 0, undeliverable: 0 };
    const deadline = performance.now() + WAIT_FOR_SCANS_MS;
    const [queued, list] = await Promise.all([this.countOverAmqp(deadline), this.listed.get()]);
    // AMQP does not show the messages that the broker is moving to the next queue, which can take minutes.
    const moving = ALL_QUEUES.reduce((sum, queue) => sum + (list?.queues.get(queue)?.deadLettering ?? 0), 0);
    return { waiting: queued + moving, undeliverable: await this.readyIn(UNDELIVERABLE, deadline) };
  }

  private async waiting(): Promise<number | undefined> {
    if (!this.relay.reads(DUE)) return 0;
    const list = await this.listed.get();
    if (!list?.hasAllMessages) return this.cachedCount.get();
    return ALL_QUEUES.reduce((sum, queue) => sum + depthOf(list.queues.get(queue)), 0);
  }

  /** AMQP does not count unacked messages, so the result omits the short delays that other replicas hold. */
  private async countOverAmqp(deadline = 0): Promise<number> {
    let waiting = 0;
    for (const queue of this.relay.reads(SOON) ? ALL_QUEUES : REQUIRED_QUEUES)
      waiting += await this.readyIn(queue, queue === DUE || queue === SOON ? 0 : deadline);
    return waiting + this.relay.holding;
  }

  /** @param deadline the time until which to wait for a scan to requeue the messages that it holds */
  private async readyIn(queue: string, deadline: number): Promise<number> {
    try {
      return (await stateWhenUnheld(this.control, queue, deadline)).ready;
    } catch (error) {
      if (hasCode(error, 'queue-not-found')) return 0;
      throw error;
    }
  }
}

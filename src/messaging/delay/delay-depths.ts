import { Injectable } from '@nestjs/common';
import { Registry } from 'prom-client';
import { Caller } from '../../auth/caller.js';
import { Broker } from '../../broker/broker.js';
import { Control } from '../../broker/control.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { Log } from '../../core/logging/log.js';
import { CachedValue } from '../../metrics/cached-value.js';
import { depthOf, ListedQueues } from '../../metrics/listed-queues.js';
import { addScraped } from '../../metrics/scraped.js';
import { DueRelay } from './due-relay.js';
import { DUE, levelName, LEVELS_UP, SOON, UNDELIVERABLE } from './ladder.js';
import { stateWhenUnheld } from './state-when-unheld.js';

const ALWAYS_THERE = [DUE, ...LEVELS_UP.map(levelName)];
const WAIT_FOR_LOOKS_MS = 3000;

/** Counts the messages in the delay queues. */
@Injectable()
export class DelayDepths {
  private readonly asked = new CachedValue(
    () => this.ask().catch(this.log.onFailure('The delayed messages could not be counted')),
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
      'Delayed and retried messages that wait for their time. Every replica reports the same queues: use max.',
      [],
      async () => [[await this.waiting()]],
    );
  }

  /** As the broker has them this moment, where the metric follows its statistics. */
  async count(caller: Caller): Promise<{ waiting: number; undeliverable: number }> {
    caller.requireScope('monitor');
    this.broker.requireReady();
    if (!this.relay.reads(DUE)) return { waiting: 0, undeliverable: 0 };
    const deadline = performance.now() + WAIT_FOR_LOOKS_MS;
    return { waiting: await this.ask(deadline), undeliverable: await this.readyIn(UNDELIVERABLE, deadline) };
  }

  private async waiting(): Promise<number | undefined> {
    if (!this.relay.reads(DUE)) return 0;
    const list = await this.listed.get();
    if (!list?.hasAllMessages) return this.asked.get();
    return [SOON, ...ALWAYS_THERE].reduce((sum, queue) => sum + depthOf(list.queues.get(queue)), 0);
  }

  /** AMQP does not count what is unacked, so of the short delays that replicas hold, only this one's are known. */
  private async ask(deadline = 0): Promise<number> {
    let waiting = 0;
    for (const queue of this.relay.reads(SOON) ? [SOON, ...ALWAYS_THERE] : ALWAYS_THERE)
      waiting += await this.readyIn(queue, queue === DUE || queue === SOON ? 0 : deadline);
    return waiting + this.relay.holding;
  }

  /** @param deadline until which to wait for messages that a look holds */
  private async readyIn(queue: string, deadline: number): Promise<number> {
    try {
      return (await stateWhenUnheld(this.control, queue, deadline)).ready;
    } catch (error) {
      if (hasCode(error, 'queue-not-found')) return 0;
      throw error;
    }
  }
}

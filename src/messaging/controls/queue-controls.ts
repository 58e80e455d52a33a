import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { isDeepStrictEqual } from 'node:util';
import { Registry } from 'prom-client';
import { Broker } from '../../broker/broker.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { type QueueInfo, QueueInspector } from '../../broker/queue-inspector.js';
import { LiveConfig } from '../../core/config/live-config.js';
import { Background } from '../../core/lifecycle/background.js';
import { Log } from '../../core/logging/log.js';
import { refuseReserved } from '../../core/message/names.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { MAX_NAMES } from '../../metrics/name-table.js';
import { addScraped } from '../../metrics/scraped.js';
import { type Controls, QueueEntry } from './controls.dto.js';
import { StoredControls } from './stored-controls.js';

export const NO_CONTROLS: Controls = { paused: false };

/** Returns why `orderBy` cannot apply to a queue, or undefined if it can. */
export function orderByRefusal(queue: string, info: QueueInfo): Problem | undefined {
  if (info.singleActiveConsumer && !info.autoDelete) return undefined;
  const unknown = 'The gateway cannot see all of its arguments without MANAGEMENT_URL.';
  const advice = info.argumentsKnown ? 'Declare a new queue with singleActiveConsumer.' : unknown;
  const fault = info.singleActiveConsumer ? 'is auto-delete' : 'does not have a single active consumer';
  return new Problem('wrong-queue-type', `${quote(queue)} ${fault}, so orderBy cannot apply to it. ${advice}`);
}

function combine(file?: Controls, stored?: Controls): Controls {
  return {
    paused: file?.paused === true || stored?.paused === true,
    ratePerSecond: file?.ratePerSecond ?? stored?.ratePerSecond,
    orderBy: file?.orderBy ?? stored?.orderBy,
  };
}

/** Combines the controls in the config file with those in the database. */
@Injectable()
export class QueueControls {
  private queues = new Map<string, Controls>();
  private file = new Map<string, Controls>();
  private readonly listeners: ((queue: string) => void)[] = [];
  /** The queues whose `orderBy` has not been checked against the broker since it was set. */
  private readonly unchecked = new Set<string>();
  private readonly reported = new WeakSet<Controls>();
  /** Queues whose controls were cleared. Their metric shows 0 instead of disappearing. */
  private readonly cleared = new LRUCache<string, true>({ max: MAX_NAMES });

  constructor(
    private readonly stored: StoredControls,
    private readonly inspector: QueueInspector,
    private readonly log: Log,
    broker: Broker,
    config: LiveConfig,
    background: Background,
    registry: Registry,
  ) {
    config.follow((file) => {
      const entries = file.entries('queues', QueueEntry, (entry) => {
        refuseReserved(entry.name);
        return [entry.name, entry] as const;
      });
      return () => this.update(new Map(entries));
    });
    stored.onChange(() => this.update(this.file));
    background.every(500, 'check orderBy', () => broker.ready && this.checkNew());
    addScraped(registry, 'hopgate_queue_paused', '1 while the queue is paused.', ['queue'], () =>
      [...this.cleared.keys(), ...this.queues.keys()].map((queue) => [this.of(queue).paused, { queue }]),
    );
  }

  /** See `StoredControls`. It can wait for the broker. */
  get loading(): Promise<void> | undefined {
    return this.stored.loading;
  }

  /** The queues for which `orderBy` is set. */
  get ordered(): string[] {
    return [...this.queues].filter(([, { orderBy }]) => orderBy !== undefined).map(([queue]) => queue);
  }

  of(queue: string): Controls {
    return this.queues.get(queue) ?? NO_CONTROLS;
  }

  /** Returns the queue's `orderBy`, unless the queue is of a kind that cannot keep an order. */
  orderOf(queue: string, info: QueueInfo): string | undefined {
    const controls = this.of(queue);
    const refusal = controls.orderBy === undefined ? undefined : orderByRefusal(queue, info);
    if (!refusal) return controls.orderBy;
    if (!this.reported.has(controls)) this.log.error('orderBy is ignored for a queue', refusal.message, { queue });
    this.reported.add(controls);
    return undefined;
  }

  onChange(listener: (queue: string) => void): void {
    this.listeners.push(listener);
  }

  private update(file: Map<string, Controls>): void {
    const before = this.queues;
    const names = new Set([...file.keys(), ...this.stored.queues.keys()]);
    this.file = file;
    this.queues = new Map(
      [...names].map((queue) => {
        const [old, controls] = [before.get(queue), combine(file.get(queue), this.stored.queues.get(queue))];
        return [queue, old && isDeepStrictEqual(old, controls) ? old : controls];
      }),
    );
    for (const queue of new Set([...before.keys(), ...names])) {
      const controls = this.of(queue);
      if (controls === before.get(queue)) continue;
      this.log.info('The controls of a queue are set', { queue, ...controls });
      if (names.has(queue)) this.cleared.delete(queue);
      else this.cleared.set(queue, true);
      if (file.get(queue)?.orderBy !== undefined) this.unchecked.add(queue);
      for (const listener of this.listeners) listener(queue);
    }
  }

  /** Reports a mistake in the file before the queue is used. A queue that does not exist yet is checked on first use. */
  private async checkNew(): Promise<void> {
    for (const queue of this.unchecked) {
      this.unchecked.delete(queue);
      try {
        this.orderOf(queue, await this.inspector.ofQueue(queue));
      } catch (error) {
        if (!hasCode(error, 'queue-not-found')) this.log.failure('orderBy could not be checked', error, { queue });
      }
    }
  }
}

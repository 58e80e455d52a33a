import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import type { Table } from '../core/message/amqp-message.js';
import { Problem } from '../core/problem/problem.js';
import { Broker } from './broker.js';
import { Control } from './control.js';
import { brokerUnavailable, hasCode, stopsAllPublishing } from './dialect/broker-errors.js';
import { asQueueType, Probes, type QueueType } from './dialect/probes.js';
import { slowTargetOf } from './dialect/slow-target.js';
import { ManagementApi, type QueueSettings } from './management-api.js';

/** What decides how a queue must be read. */
export interface QueueInfo {
  type: QueueType;
  /**
   * The broker deletes such a queue, messages and all, when its last consumer is cancelled. A classic queue that the
   * broker will not tell about counts as one.
   */
  autoDelete: boolean;
  singleActiveConsumer: boolean;
  /** False if the broker hid some of its arguments, so that it may have a single active consumer after all. */
  argumentsKnown: boolean;
  /** Whether its owner set a delivery limit or a dead-letter exchange, and so chose what becomes of a failing message. */
  handlesFailures: boolean;
  /** Whether the management API has shown what policies set on it. */
  policyKnown: boolean;
  /** Absent if nobody is known to have set one. */
  deliveryLimit?: number;
  /** How long it may be unused. Absent if a policy that the gateway cannot see might set that. */
  expiresMs?: number;
  /** How long a delivery may be held before the broker closes its channel, as far as is known. */
  consumerTimeoutMs: number;
}

const MAX_QUEUES = 20_000;
const REMEMBER_MS = 60_000;
const WITHOUT_POLICY_MS = 5000;
const HINTS_MS = 3_600_000;
const HIDDEN: Table = {};

/** Knows what kind of queue each is: from the management API if there is one, and otherwise by probing. */
@Injectable()
export class QueueInspector {
  private readonly queues = new LRUCache<string, Promise<QueueInfo>>({ max: MAX_QUEUES, ttl: REMEMBER_MS });
  private readonly lastArguments = new LRUCache<string, Table>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: (table, queue) => 200 + queue.length + JSON.stringify(table).length,
    ttl: HINTS_MS,
  });
  private readonly timeoutsMet = new LRUCache<string, number>({ max: MAX_QUEUES, ttl: HINTS_MS });

  private readonly outages = new LRUCache<string, Promise<Problem | undefined>>({ max: 1000, ttl: 1000 });

  constructor(
    private readonly broker: Broker,
    private readonly control: Control,
    private readonly probes: Probes,
    private readonly management: ManagementApi,
  ) {}

  ofQueue(queue: string): Promise<QueueInfo> {
    const known = this.queues.get(queue);
    if (known) return known;
    const info = this.find(queue);
    this.queues.set(queue, info);
    info.catch(() => this.forget(queue));
    return info;
  }

  async exists(queue: string): Promise<boolean> {
    if ((await this.management.hasQueue(queue)) === false) return false;
    try {
      await this.control.inspectQueue(queue);
      return true;
    } catch (error) {
      if (hasCode(error, 'queue-not-found')) return false;
      throw error;
    }
  }

  /**
   * Explains why a message to a queue was returned. A classic queue whose node is down has no route, but it still exists
   * and will be back. Returns undefined if the queue does not exist.
   */
  outageOf(queue: string): Promise<Problem | undefined> {
    const outage =
      this.outages.get(queue) ??
      this.control.inspectQueue(queue).then(
        () => brokerUnavailable('The queue had no route').withPublished('no'),
        (error: unknown) =>
          stopsAllPublishing(error) || slowTargetOf(error) ? Problem.from(error).withPublished('no') : undefined,
      );
    this.outages.set(queue, outage, { noUpdateTTL: true });
    return outage;
  }

  noteDeclared(queue: string, table: Table = {}): void {
    this.forget(queue);
    this.lastArguments.set(queue, table);
  }

  /** The broker tells its own consumer timeout only by enforcing it. */
  noteConsumerTimeout(queue: string, ms: number): void {
    this.forget(queue);
    this.timeoutsMet.set(queue, ms);
  }

  noteDeleted(queue: string): void {
    for (const cache of [this.queues, this.lastArguments, this.timeoutsMet]) cache.delete(queue);
  }

  forget(queue: string): void {
    this.queues.delete(queue);
  }

  forgetAll(): void {
    this.queues.clear();
  }

  private async find(queue: string): Promise<QueueInfo> {
    this.broker.requireConnected();
    const told = await this.management.queue(queue);
    const asked = this.queues.peek(queue);
    // Its policy is yet to show, so it is asked for again soon.
    if (told && !told.policy && asked) this.queues.set(queue, asked, { ttl: WITHOUT_POLICY_MS });
    return this.infoOf(queue, told && asQueueType(told.type) ? told : await this.probe(queue));
  }

  private async probe(queue: string): Promise<QueueSettings> {
    const type = await this.probes.queueType(queue);
    if (type === 'stream') return { type, autoDelete: false, arguments: {} };
    const guess = { ...(type === 'quorum' && { 'x-queue-type': type }), ...this.lastArguments.get(queue) };
    const found = await this.probes.queueDeclaration(queue, guess);
    if (!found) return { type, autoDelete: type === 'classic', arguments: HIDDEN };
    this.lastArguments.set(queue, found.arguments);
    return { type, autoDelete: found.autoDelete, arguments: found.arguments };
  }

  private infoOf(queue: string, { type, autoDelete, arguments: table, policy }: QueueSettings): QueueInfo {
    const values = (name: string): unknown[] => [table[`x-${name}`], policy?.[name]];
    const isSet = (name: string): boolean => values(name).some((value) => value !== undefined);
    const lowest = (name: string): number => Math.min(...values(name).filter((value) => typeof value === 'number'));
    // A value that a long name hid is null, and must be taken for the worst.
    const asLimit = (value: unknown): number =>
      value === undefined || (Number(value) < 0 && this.broker.dialect.acceptsUnlimitedDeliveries)
        ? Infinity
        : Number(value);
    const ownTimeoutMs = this.broker.dialect.consumerTimeoutOwner === 'queue' ? lowest('consumer-timeout') : Infinity;
    return {
      type: type as QueueType,
      autoDelete,
      singleActiveConsumer: table['x-single-active-consumer'] === true,
      argumentsKnown: table !== HIDDEN && !Object.values(table).includes(null),
      handlesFailures: isSet('delivery-limit') || isSet('dead-letter-exchange'),
      policyKnown: policy !== undefined,
      deliveryLimit: isSet('delivery-limit') ? Math.min(...values('delivery-limit').map(asLimit)) : undefined,
      expiresMs: policy || lowest('expires') < Infinity ? lowest('expires') : undefined,
      consumerTimeoutMs: Math.min(ownTimeoutMs, this.timeoutsMet.get(queue) ?? Infinity),
    };
  }
}

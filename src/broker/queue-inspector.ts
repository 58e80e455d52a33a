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

/** The properties of a queue that determine how the gateway must consume from it. */
export interface QueueInfo {
  type: QueueType;
  /**
   * Whether the broker deletes the queue and its messages when its last consumer is cancelled. It is also true for a
   * classic queue whose declaration the gateway cannot discover.
   */
  autoDelete: boolean;
  singleActiveConsumer: boolean;
  /**
   * False if some arguments could not be discovered. The queue may then have a single active consumer even though
   * `singleActiveConsumer` is false.
   */
  argumentsKnown: boolean;
  /**
   * Whether the queue's owner chose how to handle failing messages, with a delivery limit or a dead-letter exchange.
   */
  handlesFailures: boolean;
  /** Whether the management API has reported the settings that policies apply to the queue. */
  policyKnown: boolean;
  /** Undefined if no known argument or policy sets a delivery limit. */
  deliveryLimit?: number;
  /**
   * How long the queue may be unused before the broker deletes it, or Infinity if it never expires. Undefined if a
   * policy that the gateway cannot see might set an expiry.
   */
  expiresMs?: number;
  /** The lowest known time that a delivery may stay unsettled before the broker closes its channel. */
  consumerTimeoutMs: number;
}

const MAX_QUEUES = 20_000;
const INFO_TTL_MS = 60_000;
const WITHOUT_POLICY_TTL_MS = 5000;
const HINTS_TTL_MS = 3_600_000;
const UNKNOWN_ARGUMENTS: Table = {};

/** Finds and caches each queue's type and settings. It uses the management API if possible, and probes otherwise. */
@Injectable()
export class QueueInspector {
  private readonly queues = new LRUCache<string, Promise<QueueInfo>>({ max: MAX_QUEUES, ttl: INFO_TTL_MS });
  private readonly lastArguments = new LRUCache<string, Table>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: (table, queue) => 200 + queue.length + JSON.stringify(table).length,
    ttl: HINTS_TTL_MS,
  });
  private readonly observedTimeouts = new LRUCache<string, number>({ max: MAX_QUEUES, ttl: HINTS_TTL_MS });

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
   * Returns the outage that explains why a message to a queue was returned as unroutable. A classic queue whose node is
   * down has no route, but it still exists and will recover. Returns undefined if the queue does not exist.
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

  /** Records a consumer timeout that the broker has enforced, which is the only way to learn the broker's setting. */
  noteConsumerTimeout(queue: string, ms: number): void {
    this.forget(queue);
    this.observedTimeouts.set(queue, ms);
  }

  noteDeleted(queue: string): void {
    for (const cache of [this.queues, this.lastArguments, this.observedTimeouts]) cache.delete(queue);
  }

  forget(queue: string): void {
    this.queues.delete(queue);
  }

  forgetAll(): void {
    this.queues.clear();
  }

  private async find(queue: string): Promise<QueueInfo> {
    this.broker.requireConnected();
    const reported = await this.management.queue(queue);
    const cached = this.queues.peek(queue);
    // The API does not report the queue's policy yet, so cache this result only briefly.
    if (reported && !reported.policy && cached) this.queues.set(queue, cached, { ttl: WITHOUT_POLICY_TTL_MS });
    return this.infoOf(queue, reported && asQueueType(reported.type) ? reported : await this.probe(queue));
  }

  private async probe(queue: string): Promise<QueueSettings> {
    const type = await this.probes.queueType(queue);
    if (type === 'stream') return { type, autoDelete: false, arguments: {} };
    const guess = { ...(type === 'quorum' && { 'x-queue-type': type }), ...this.lastArguments.get(queue) };
    const found = await this.probes.queueDeclaration(queue, guess);
    if (!found) return { type, autoDelete: type === 'classic', arguments: UNKNOWN_ARGUMENTS };
    this.lastArguments.set(queue, found.arguments);
    return { type, autoDelete: found.autoDelete, arguments: found.arguments };
  }

  private infoOf(queue: string, { type, autoDelete, arguments: table, policy }: QueueSettings): QueueInfo {
    const values = (name: string): unknown[] => [table[`x-${name}`], policy?.[name]];
    const isSet = (name: string): boolean => values(name).some((value) => value !== undefined);
    const lowest = (name: string): number => Math.min(...values(name).filter((value) => typeof value === 'number'));
    // A value is null if a long queue name cut it from the broker's error text. Assume the worst case, a limit of 0.
    const asLimit = (value: unknown): number =>
      value === undefined || (Number(value) < 0 && this.broker.dialect.acceptsUnlimitedDeliveries)
        ? Infinity
        : Number(value);
    const ownTimeoutMs = this.broker.dialect.consumerTimeoutOwner === 'queue' ? lowest('consumer-timeout') : Infinity;
    return {
      type: type as QueueType,
      autoDelete,
      singleActiveConsumer: table['x-single-active-consumer'] === true,
      argumentsKnown: table !== UNKNOWN_ARGUMENTS && !Object.values(table).includes(null),
      handlesFailures: isSet('delivery-limit') || isSet('dead-letter-exchange'),
      policyKnown: policy !== undefined,
      deliveryLimit: isSet('delivery-limit') ? Math.min(...values('delivery-limit').map(asLimit)) : undefined,
      expiresMs: policy || lowest('expires') < Infinity ? lowest('expires') : undefined,
      consumerTimeoutMs: Math.min(ownTimeoutMs, this.observedTimeouts.get(queue) ?? Infinity),
    };
  }
}

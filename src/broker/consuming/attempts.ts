import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { hash } from 'node:crypto';
import { within } from '../../core/lifecycle/waiting.js';
import { COPY_HEADERS } from '../../core/message/amqp-message.js';
import { fingerprintOf } from '../../core/message/fingerprint.js';
import { Peers } from '../replicas/peers.js';
import type { Delivery, RetryInPlace } from './delivery.js';

const TOPIC = 'attempts';
const MAX_RECORDS = 50_000;
const RECORD_LIFE_MS = 86_400_000;
const ANNOUNCE_WAIT_MS = 1000;

interface AttemptRecord extends Omit<RetryInPlace, 'delayMs'> {
  /** When the backoff ends, on the `performance.now()` clock. */
  dueAt: number;
}

/** A message's retry, or only its fingerprint once the message is settled for good. */
type Update = [fingerprint: string, retry?: RetryInPlace];

const fingerprintInQueue = ({ channel, message }: Delivery): string =>
  hash('sha1', fingerprintOf(message) + channel.queue, 'base64url');

/**
 * Counts the attempts of messages that keep their place when they are retried. The broker cannot change a message, so
 * the replicas keep these counts in memory and announce them to each other.
 */
@Injectable()
export class Attempts {
  private readonly records = new LRUCache<string, AttemptRecord>({ max: MAX_RECORDS });
  /** The deliveries that have a record. Of two identical messages, only the first uses it. */
  private readonly fingerprints = new WeakMap<Delivery, string>();
  private readonly inUse = new Set<string>();

  constructor(private readonly peers: Peers) {
    peers.on<{ from: string; updates: Update[] }>(TOPIC, ({ from, updates }) => {
      if (from !== peers.address) updates.forEach((update) => this.apply(update));
    });
  }

  /** Records a retry, and updates the message in memory. Waits briefly until the other replicas have been told. */
  record(delivery: Delivery, retry: RetryInPlace): Promise<void> {
    const fingerprint = this.fingerprints.get(delivery) ?? this.track(delivery, fingerprintInQueue(delivery));
    stamp(delivery, retry);
    return this.update([[fingerprint, retry]]);
  }

  /** Applies the record of a message that the broker has delivered again. Returns the rest of its backoff, in ms. */
  restore(delivery: Delivery): number {
    if (this.records.size === 0 || !delivery.message.fields.redelivered) return 0;
    const fingerprint = fingerprintInQueue(delivery);
    const retry = this.inUse.has(fingerprint) ? undefined : this.retryOf(fingerprint);
    if (!retry) return 0;
    this.track(delivery, fingerprint);
    stamp(delivery, retry);
    return retry.delayMs;
  }

  /** Announces the records of these deliveries again, for replicas that have started since. */
  async share(deliveries: Delivery[]): Promise<void> {
    const fingerprints = deliveries.flatMap((delivery) => this.fingerprints.get(delivery) ?? []);
    if (fingerprints.length > 0) await this.update(fingerprints.map((each) => [each, this.retryOf(each)]));
  }

  private track(delivery: Delivery, fingerprint: string): string {
    if (!delivery.pending) return fingerprint;
    this.fingerprints.set(delivery, fingerprint);
    this.inUse.add(fingerprint);
    delivery.onEnd((outcome) => {
      this.inUse.delete(fingerprint);
      if (outcome === 'ack' || outcome === 'reject') void this.update([[fingerprint]]);
    });
    return fingerprint;
  }

  private retryOf(fingerprint: string): RetryInPlace | undefined {
    const record = this.records.get(fingerprint);
    if (!record) return undefined;
    const { dueAt, ...retry } = record;
    return { ...retry, delayMs: Math.max(0, Math.ceil(dueAt - performance.now())) };
  }

  private async update(updates: Update[]): Promise<void> {
    for (const update of updates) this.apply(update);
    if (!this.peers.lacksInbox)
      await within(ANNOUNCE_WAIT_MS, this.peers.announce(TOPIC, { from: this.peers.address, updates }));
  }

  private apply([fingerprint, retry]: Update): void {
    if (retry) {
      const { delayMs, ...record } = retry;
      this.records.set(
        fingerprint,
        { ...record, dueAt: performance.now() + delayMs },
        { ttl: delayMs + RECORD_LIFE_MS },
      );
    } else this.records.delete(fingerprint);
  }
}

/** Sets the headers that a copy of the message would have. */
function stamp({ message: { properties } }: Delivery, { attempt, webhookId }: RetryInPlace): void {
  properties.headers = {
    ...properties.headers,
    [COPY_HEADERS.attempt]: attempt,
    ...(webhookId !== undefined && { [COPY_HEADERS.webhookId]: webhookId }),
  };
}

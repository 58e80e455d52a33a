import { Injectable } from '@nestjs/common';
import { hash, randomUUID } from 'node:crypto';
import { Registry } from 'prom-client';
import { Settings } from '../../core/config/settings.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { backoffMs, pause } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem, type Published } from '../../core/problem/problem.js';
import { OutcomeCounter } from '../../metrics/outcome-counter.js';
import { Database } from '../../stores/database/database.js';
import { RedisStore } from '../../stores/redis/redis-store.js';
import { DatabaseIdempotencyStore } from './database-idempotency-store.js';
import { type IdempotencyStore, MemoryIdempotencyStore, RedisIdempotencyStore } from './idempotency-store.js';
import { OutageProofStore } from './outage-proof-store.js';

const LOCK_MARGIN_MS = 5000;
const RENEW_INTERVAL_MS = 2000;
const OUTCOMES = ['sent', 'replayed', 'conflict', 'evicted', 'unsaved'] as const;

export interface KeyedRequest {
  callerId: string;
  key: string;
  /** The key as the client sent it, including any quotes. */
  asSent?: string;
  /** A digest of everything that distinguishes this request from a different one. */
  fingerprint: string;
  messageCount: number;
  /** `IDEMPOTENCY_TTL_MS` by default. */
  ttlMs?: number;
}

interface IdempotencyRecord<Result> {
  fingerprint: string;
  /** The result of each confirmed message. For an unconfirmed message, whether it may have been published. */
  results: (Result | Published)[];
}

/** Sends the messages at these indexes. `idOf` supplies the id for a message that has none. */
type Send<Result> = (indexes: number[], idOf: (index: number) => string) => Promise<(Result | Problem)[]>;

/** Derives a version 8 UUID from the input, so that a retry gets the same message id without storing it. */
function derivedUuid(input: string): string {
  return hash('sha256', input).replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, '$1-$2-8$3-a$4-$5');
}

/** Makes a repeated publish return the original results, and send only the messages that were not confirmed before. */
@Injectable()
export class Idempotency {
  private readonly store: IdempotencyStore;
  private readonly events: OutcomeCounter<(typeof OUTCOMES)[number]>;
  private waiting = 0;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
    redis: RedisStore,
    database: Database,
    background: Background,
    drain: Drain,
    registry: Registry,
  ) {
    const help = 'Idempotency keys, by outcome. A retry will not find a key that was "evicted" or "unsaved".';
    this.events = new OutcomeCounter(registry, 'hopgate_idempotency_total', help, OUTCOMES);
    if (!redis.configured && !database.shared) {
      this.store = new MemoryIdempotencyStore(() => this.events.count('evicted'));
      return;
    }
    const shared = redis.configured
      ? new RedisIdempotencyStore(redis)
      : new DatabaseIdempotencyStore(database, background);
    const store = new OutageProofStore(shared, background, log, () => this.lose());
    drain.waitFor('idempotency records', () => store.unsavedCount);
    this.store = store;
  }

  async once<Result extends object>(
    request: KeyedRequest,
    send: Send<Result>,
  ): Promise<{ results: (Result | Problem)[]; replayed: boolean }> {
    const { fingerprint, messageCount } = request;
    const key = await this.storeKeyFor(request);
    const owner = randomUUID();
    const stored = await this.lock(key, owner);
    // The lock needs renewal because a publish can wait for more than its confirm, for example for a schema check.
    const renew = (): void =>
      void this.store
        .renew?.(key, owner, this.lockMs)
        .catch(this.log.onFailure('The lock on an Idempotency-Key could not be renewed'));
    const renewing = setInterval(renew, RENEW_INTERVAL_MS);
    let updated: string | undefined;
    try {
      const record = stored === undefined ? undefined : (JSON.parse(stored) as IdempotencyRecord<Result>);
      if (record && record.fingerprint !== fingerprint) throw this.conflict();
      const known = record?.results ?? new Array<Published>(messageCount).fill('no');
      const unconfirmed = known.flatMap((result, index) => (typeof result === 'string' ? [index] : []));
      this.events.count(unconfirmed.length === 0 ? 'replayed' : 'sent');
      if (unconfirmed.length === 0) return { results: known as Result[], replayed: true };
      const sent = await send(unconfirmed, (index) => derivedUuid(`${key} ${fingerprint} ${index}`)).catch(
        (error: unknown) => {
          // Failing the whole request would report `published: "no"` for messages that an earlier attempt published.
          if (!record) throw error;
          return unconfirmed.map(() => Problem.from(error).withPublished('no'));
        },
      );
      const results = known.map((earlier) => {
        if (typeof earlier !== 'string') return earlier;
        const result = sent.shift() as Result | Problem;
        // Even if this attempt published nothing, an earlier attempt may have.
        return result instanceof Problem && earlier === 'maybe' ? result.withPublished('maybe') : result;
      });
      const remembered = results.map((result) => (result instanceof Problem ? result.published : result));
      // A request that published nothing leaves the key free, so that it can be corrected and sent again.
      if (remembered.some((result) => result !== 'no')) updated = JSON.stringify({ fingerprint, results: remembered });
      return { results, replayed: false };
    } finally {
      clearInterval(renewing);
      await this.store.unlock(key, owner, updated, request.ttlMs ?? this.settings.IDEMPOTENCY_TTL_MS);
    }
  }

  private get lockMs(): number {
    return this.settings.CONFIRM_TIMEOUT_MS + LOCK_MARGIN_MS;
  }

  /** Hopgate 0.1 (commit 9899675) kept the quotes as part of a key, and its records must still be found. */
  private async storeKeyFor({ callerId, key, asSent = key }: KeyedRequest): Promise<string> {
    const storeKeyOf = (text: string): string => hash('sha256', JSON.stringify([callerId, text]), 'base64url');
    return storeKeyOf(asSent !== key && (await this.store.has(storeKeyOf(asSent))) ? asSent : key);
  }

  private async lock(key: string, owner: string): Promise<string | undefined> {
    const { lockMs } = this;
    const deadline = performance.now() + lockMs + 1000;
    this.waiting++;
    try {
      for (let attempts = 0; ; attempts++) {
        const locked = await this.store.lock(key, owner, lockMs);
        if (locked) return locked.record;
        if (performance.now() > deadline || this.waiting > this.settings.MAX_IN_FLIGHT) {
          throw new Problem('overloaded', 'An earlier request with this Idempotency-Key is still running. Try again.', {
            published: 'maybe',
          });
        }
        await pause(backoffMs(attempts, 2, 100));
      }
    } finally {
      this.waiting--;
    }
  }

  private lose(): void {
    this.events.count('unsaved');
    this.log.warnRateLimited(
      'Too many Idempotency-Key records are unsaved. One is dropped, so its retry would publish again',
      {},
    );
  }

  private conflict(): Problem {
    this.events.count('conflict');
    return new Problem('idempotency-conflict', 'This Idempotency-Key was used for a different request. Use a new key.');
  }
}

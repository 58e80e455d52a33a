import { LRUCache } from 'lru-cache';
import type { RedisStore } from '../../stores/redis/redis-store.js';

export const MAX_MEMORY_BYTES = 64 * 1024 * 1024;
export const ENTRY_OVERHEAD_BYTES = 200;

/** Stores records by key. Each key has a lock, so that only one request at a time can use it. */
export interface IdempotencyStore {
  /** Whether the key has a record, or a request in progress that may create one. */
  has(key: string): Promise<boolean>;
  /** Acquires the lock and returns the current record. Returns undefined if another request holds the lock. */
  lock(key: string, owner: string, lockMs: number): Promise<{ record?: string } | undefined>;
  /** Extends the lock. Only stores whose locks expire implement this. */
  renew?(key: string, owner: string, lockMs: number): Promise<unknown>;
  /** Releases the lock, and saves the record if one is passed. */
  unlock(key: string, owner: string, record: string | undefined, ttlMs: number): Promise<void>;
}

/** Keeps records in this replica's memory. When the store is full, it evicts the oldest records before they expire. */
export class MemoryIdempotencyStore implements IdempotencyStore {
  private readonly locks = new Set<string>();
  private readonly records: LRUCache<string, string>;

  constructor(onEvicted: () => void) {
    this.records = new LRUCache({
      maxSize: MAX_MEMORY_BYTES,
      sizeCalculation: (record) => record.length + ENTRY_OVERHEAD_BYTES,
      dispose: (_record, key, reason) => reason === 'evict' && this.records.getRemainingTTL(key) > 0 && onEvicted(),
    });
  }

  has(key: string): Promise<boolean> {
    return Promise.resolve(this.locks.has(key) || this.records.has(key));
  }

  lock(key: string): Promise<{ record?: string } | undefined> {
    if (this.locks.has(key)) return Promise.resolve(undefined);
    this.locks.add(key);
    return Promise.resolve({ record: this.records.peek(key) });
  }

  unlock(key: string, _owner: string, record: string | undefined, ttl: number): Promise<void> {
    if (record !== undefined) this.records.set(key, record, { ttl });
    this.locks.delete(key);
    return Promise.resolve();
  }
}

const HAS_SCRIPT = `return redis.call('EXISTS', KEYS[1], KEYS[2])`;

const LOCK_SCRIPT = `
  if not redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', ARGV[2]) then return false end
  return redis.call('GET', KEYS[2]) or ''`;

const RENEW_SCRIPT = `if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('PEXPIRE', KEYS[1], ARGV[2]) end`;

const UNLOCK_SCRIPT = `
  if ARGV[2] ~= '' then redis.call('SET', KEYS[2], ARGV[2], 'PX', ARGV[3]) end
  if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end`;

/** Shares records among all replicas through Redis. Locks expire, so that a dead replica cannot keep one. */
export class RedisIdempotencyStore implements IdempotencyStore {
  constructor(private readonly redis: RedisStore) {}

  async has(key: string): Promise<boolean> {
    return (await this.evaluate(HAS_SCRIPT, key)) !== 0;
  }

  async lock(key: string, owner: string, lockMs: number): Promise<{ record?: string } | undefined> {
    const record = await this.evaluate(LOCK_SCRIPT, key, owner, lockMs);
    return typeof record === 'string' ? { record: record || undefined } : undefined;
  }

  renew(key: string, owner: string, lockMs: number): Promise<unknown> {
    return this.evaluate(RENEW_SCRIPT, key, owner, lockMs);
  }

  async unlock(key: string, owner: string, record: string | undefined, ttlMs: number): Promise<void> {
    await this.evaluate(UNLOCK_SCRIPT, key, owner, record ?? '', ttlMs);
  }

  private evaluate(script: string, key: string, ...values: (string | number)[]): Promise<unknown> {
    return this.redis.run((redis) => redis.eval(script, 2, `lock:{${key}}`, `result:{${key}}`, ...values));
  }
}

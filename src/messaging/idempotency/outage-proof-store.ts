import { LRUCache } from 'lru-cache';
import type { Background } from '../../core/lifecycle/background.js';
import { pause } from '../../core/lifecycle/waiting.js';
import type { Log } from '../../core/logging/log.js';
import { ENTRY_OVERHEAD_BYTES, type IdempotencyStore, MAX_MEMORY_BYTES } from './idempotency-store.js';

const RETRY_INTERVAL_MS = 200;
const CONCURRENT_RETRIES = 8;
// A shorter failure is more likely a slow query than an outage in which locks are lost.
const OUTAGE_MS = 1000;
// Every replica reconnects to Redis within a second, and then needs one retry interval.
const RECOVERY_MS = 1500;

interface Unsaved {
  owner: string;
  record: string;
  expiresAt: number;
}

/**
 * Wraps a shared store. If the store fails after a publish, this keeps the record in memory and saves it when the store
 * is back. The lock in the store makes repeats wait until then, but a long outage can end that lock. After an outage,
 * new requests therefore wait briefly, so that every replica can save its records first.
 */
export class OutageProofStore implements IdempotencyStore {
  private readonly unsaved: LRUCache<string, Unsaved>;
  private failingSince?: number;
  private recoveredBy = 0;

  /** @param onLost is called for each record that is given up */
  constructor(
    private readonly store: IdempotencyStore,
    background: Background,
    private readonly log: Log,
    onLost: () => void,
  ) {
    this.unsaved = new LRUCache({
      maxSize: MAX_MEMORY_BYTES,
      sizeCalculation: ({ record }) => record.length + ENTRY_OVERHEAD_BYTES,
      dispose: (_record, _key, reason) => reason === 'evict' && onLost(),
    });
    background.every(RETRY_INTERVAL_MS, 'save idempotency records', () => this.saveAll());
  }

  get unsavedCount(): number {
    return this.unsaved.size;
  }

  async has(key: string): Promise<boolean> {
    return this.unsaved.has(key) || this.watch(this.store.has(key));
  }

  async lock(key: string, owner: string, lockMs: number): Promise<{ record?: string } | undefined> {
    if (this.unsaved.has(key)) await this.save(key);
    if (this.failingSince !== undefined) await this.has(key);
    if (performance.now() < this.recoveredBy) await pause(this.recoveredBy - performance.now());
    return this.watch(this.store.lock(key, owner, lockMs));
  }

  async renew(key: string, owner: string, lockMs: number): Promise<unknown> {
    return this.store.renew?.(key, owner, lockMs);
  }

  /** Never throws. The messages have been sent, so the caller must get the results even if they cannot be stored. */
  async unlock(key: string, owner: string, record: string | undefined, ttlMs: number): Promise<void> {
    try {
      await this.watch(this.store.unlock(key, owner, record, ttlMs));
    } catch (error) {
      if (record === undefined) return this.log.failure('The lock on an Idempotency-Key could not be released', error);
      this.unsaved.set(key, { owner, record, expiresAt: Date.now() + ttlMs });
      this.log.failure('A publish is not yet recorded under its Idempotency-Key. This replica keeps trying', error);
    }
  }

  private async saveAll(): Promise<void> {
    const [oldest] = this.unsaved.rkeys();
    if (oldest === undefined) return;
    // One record is enough to find out that the store is still unavailable.
    await this.save(oldest);
    const others = [...this.unsaved.rkeys()];
    while (others.length > 0) await Promise.all(others.splice(0, CONCURRENT_RETRIES).map((key) => this.save(key)));
  }

  private async save(key: string): Promise<void> {
    const entry = this.unsaved.peek(key);
    if (!entry) return;
    const ttlMs = entry.expiresAt - Date.now();
    if (ttlMs > 0) await this.watch(this.store.unlock(key, entry.owner, entry.record, ttlMs));
    if (this.unsaved.peek(key) === entry) this.unsaved.delete(key);
  }

  private async watch<T>(call: Promise<T>): Promise<T> {
    const startedAt = performance.now();
    try {
      const result = await call;
      const now = performance.now();
      if (now - (this.failingSince ?? now) > OUTAGE_MS) this.recoveredBy = now + RECOVERY_MS;
      this.failingSince = undefined;
      return result;
    } catch (error) {
      this.failingSince ??= startedAt;
      throw error;
    }
  }
}

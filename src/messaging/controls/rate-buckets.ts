import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { hash } from 'node:crypto';
import { Background } from '../../core/lifecycle/background.js';
import { within } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Database } from '../../stores/database/database.js';
import { fromNow, sql } from '../../stores/database/sql.js';
import { RedisStore } from '../../stores/redis/redis-store.js';

const STORE_WAIT_MS = 1000;
const STORE_RETRY_MS = 2000;
const PRUNE_INTERVAL_MS = 600_000;
// Absorbs rounding errors, which would otherwise cost a full bucket its last token.
const EPSILON = 0.001;

/** Asks for tokens. A bucket's debt is the time until it is full again, and each token adds `intervalMs` to it. */
export interface Claim {
  intervalMs: number;
  /** How many tokens to take, and the debt up to which they may be taken. The option that yields more applies. */
  options: [[count: number, debtLimitMs: number], [count: number, debtLimitMs: number]];
}

export interface Reservation {
  granted: number;
  /** The debt after this reservation. */
  debtMs: number;
}

function reserve({ intervalMs, options }: Claim, debtMs: number): Reservation {
  const counts = options.map(([count, limit]) => Math.min(count, Math.floor((limit - debtMs) / intervalMs + EPSILON)));
  const granted = Math.max(0, ...counts);
  return { granted, debtMs: debtMs + granted * intervalMs };
}

/** The same algorithm as `reserve`, using Redis's clock. */
const RESERVE_SCRIPT = `
  local time = redis.call('TIME')
  local now = time[1] * 1000 + time[2] / 1000
  local debt = math.max(tonumber(redis.call('GET', KEYS[1]) or 0) - now, 0)
  local function fit(at) return math.min(ARGV[at], math.floor((ARGV[at + 1] - debt) / ARGV[1] + ${EPSILON})) end
  local granted = math.max(0, fit(2), fit(4))
  debt = debt + granted * ARGV[1]
  redis.call('SET', KEYS[1], string.format('%.4f', now + debt), 'PX', math.ceil(debt) + 1000)
  return { granted, string.format('%.4f', debt) }`;

/**
 * The token buckets of rate-limited queues. Replicas share them through Redis, or else through the database. Without
 * either, and while that store is away, each replica uses its own.
 */
@Injectable()
export class RateBuckets {
  private readonly fullAt = new LRUCache<string, number>({ max: 10_000 });
  private skipStoreUntil = 0;
  private hasRows = false;

  constructor(
    private readonly redis: RedisStore,
    private readonly database: Database,
    private readonly log: Log,
    background: Background,
  ) {
    background.every(PRUNE_INTERVAL_MS, 'remove full rate buckets', () => this.hasRows && this.prune());
  }

  async reserve(queue: string, claim: Claim): Promise<Reservation> {
    // Each rate has its own bucket, so that the debt of a low rate does not outlast a change to a higher one.
    const key = hash('sha1', `${claim.intervalMs} ${queue}`, 'base64url');
    const reservation =
      (await this.reserveShared(key, claim)) ??
      reserve(claim, Math.max(0, (this.fullAt.get(key) ?? 0) - performance.now()));
    this.fullAt.set(key, performance.now() + reservation.debtMs);
    return reservation;
  }

  private async reserveShared(key: string, claim: Claim): Promise<Reservation | undefined> {
    if (!(this.redis.configured || this.database.shared) || performance.now() < this.skipStoreUntil) return undefined;
    try {
      const work = this.redis.configured ? this.reserveInRedis(key, claim) : this.reserveInDatabase(key, claim);
      const reservation = await within(STORE_WAIT_MS, work);
      if (!reservation) throw new Error('The store did not answer in time');
      return reservation;
    } catch (error) {
      this.log.failure('The ratePerSecond of queues applies to each replica until its store is back', error);
      this.skipStoreUntil = performance.now() + STORE_RETRY_MS;
      return undefined;
    }
  }

  private async reserveInRedis(key: string, { intervalMs, options }: Claim): Promise<Reservation> {
    const answer = await this.redis.run((redis) =>
      redis.eval(RESERVE_SCRIPT, 1, `queue-rate:${key}`, intervalMs, ...options.flat()),
    );
    const [granted, debtMs] = answer as [number, string];
    return { granted, debtMs: Number(debtMs) };
  }

  private async reserveInDatabase(key: string, claim: Claim): Promise<Reservation | undefined> {
    const { intervalMs, options } = claim;
    const debt = sql`greatest(0, extract(epoch from bucket.full_at - now())::float8 * 1000)`;
    const [first, second] = options.map(
      ([count, limit]) =>
        sql`least(${count}::float8, floor((${limit}::float8 - debt) / ${intervalMs}::float8 + ${EPSILON}::float8))`,
    );
    const initial = reserve(claim, 0);
    this.hasRows = true;
    const [reservation] = await this.database.rows<Reservation>(sql`
      insert into hopgate_rate_buckets as bucket (vhost, key, full_at, granted)
      values (${this.database.vhost}, ${key}, ${fromNow(initial.debtMs)}, ${initial.granted})
      on conflict (vhost, key) do update set (granted, full_at) = (
        select granted, now() + (debt + granted * ${intervalMs}::float8) * interval '1 millisecond'
        from (select ${debt} as debt) as state, lateral (select greatest(0, ${first}, ${second}) as granted) as result)
      returning granted, ${debt} as "debtMs"`);
    return reservation;
  }

  private async prune(): Promise<void> {
    await this.database.rows(sql`delete from hopgate_rate_buckets where full_at < ${fromNow(-PRUNE_INTERVAL_MS)}`);
  }
}

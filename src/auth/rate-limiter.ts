import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { Problem } from '../core/problem/problem.js';
import { RedisStore } from '../stores/redis/redis-store.js';
import type { Caller } from './caller.js';

/** The same algorithm as `takeLocally`, using Redis's clock. */
const TAKE_SCRIPT = `
  local time = redis.call('TIME')
  local now = time[1] * 1000 + time[2] / 1000
  local full = math.max(tonumber(redis.call('GET', KEYS[1]) or 0), now) + tonumber(ARGV[1])
  if full - now > 1000.01 then return 0 end
  redis.call('SET', KEYS[1], string.format('%.3f', full), 'PX', 2000)
  return 1`;

/**
 * A token bucket for each caller, which holds one second's worth of messages. A bucket is stored as the time at which
 * it will be full again. rate-limiter-flexible is not used because it counts in fixed windows: with a limit of 100 per
 * second, it admitted 199 messages in 200 ms, where this class admits 119.
 */
@Injectable()
export class RateLimiter {
  private readonly fullAt = new LRUCache<string, number>({ max: 10_000 });

  constructor(private readonly redis: RedisStore) {}

  async spend({ id, ratePerSecond }: Caller, messages: number): Promise<void> {
    if (ratePerSecond === undefined || (await this.take(id, (messages * 1000) / ratePerSecond))) return;
    const advice = messages > ratePerSecond ? 'This batch alone exceeds that: split it.' : 'Slow down and try again.';
    throw new Problem('rate-limited', `The key's ratePerSecond is ${ratePerSecond} messages. ${advice}`);
  }

  private async take(id: string, costMs: number): Promise<boolean> {
    if (!this.redis.configured) return this.takeLocally(id, costMs);
    try {
      return (await this.redis.run((redis) => redis.eval(TAKE_SCRIPT, 1, `rate:${id}`, costMs))) === 1;
    } catch {
      // If Redis is unavailable, publishing continues and each replica keeps its own count.
      return this.takeLocally(id, costMs);
    }
  }

  private takeLocally(id: string, costMs: number): boolean {
    const now = performance.now();
    const full = Math.max(this.fullAt.get(id) ?? 0, now) + costMs;
    if (full - now > 1000.01) return false;
    this.fullAt.set(id, full);
    return true;
  }
}

import { Notifier } from '../core/lifecycle/waiting.js';

const WAIT_MS = 2000;

interface CacheTimes {
  reuseMs: number;
  maxMs: number;
  /** How long to wait for a fetch when there is no usable earlier value. It does not apply after a failed fetch. */
  longestWaitMs?: number;
}

/** A value that one scrape fetches and later scrapes reuse. A value older than `maxMs` is never returned. */
export class CachedValue<T> {
  private readonly fetched = new Notifier();
  private last?: { value: T | undefined; requestedAt: number };
  private fetching = false;

  /** @param fetch returns undefined if the value is unavailable, and must not throw */
  constructor(
    private readonly fetch: () => Promise<T | undefined>,
    private readonly times: CacheTimes,
  ) {}

  async get(): Promise<T | undefined> {
    if (!this.fetching && this.age > this.times.reuseMs) void this.refresh();
    const { maxMs, longestWaitMs = WAIT_MS } = this.times;
    const failed = this.last !== undefined && this.last.value === undefined;
    await this.fetched.until(() => !this.fetching, failed || this.age + WAIT_MS <= maxMs ? WAIT_MS : longestWaitMs);
    return this.age <= maxMs ? this.last?.value : undefined;
  }

  private get age(): number {
    return performance.now() - (this.last?.requestedAt ?? -Infinity);
  }

  private async refresh(): Promise<void> {
    const requestedAt = performance.now();
    this.fetching = true;
    this.last = { value: await this.fetch(), requestedAt };
    this.fetching = false;
    this.fetched.notify();
  }
}

import { Notifier } from '../core/lifecycle/waiting.js';

const WAIT_MS = 2000;

interface Times {
  reuseMs: number;
  maxMs: number;
  /** How long to wait if there is no earlier figure to give, unless the last fetch failed. */
  longestWaitMs?: number;
}

/** A figure that is fetched when a scrape comes, and shared by the scrapes that follow. An old one is never given. */
export class CachedValue<T> {
  private readonly fetched = new Notifier();
  private last?: { value: T | undefined; askedAt: number };
  private fetching = false;

  /** @param fetch gives nothing if it cannot tell, and must not throw */
  constructor(
    private readonly fetch: () => Promise<T | undefined>,
    private readonly times: Times,
  ) {}

  async get(): Promise<T | undefined> {
    if (!this.fetching && this.age > this.times.reuseMs) void this.refresh();
    const { maxMs, longestWaitMs = WAIT_MS } = this.times;
    const failed = this.last !== undefined && this.last.value === undefined;
    await this.fetched.until(() => !this.fetching, failed || this.age + WAIT_MS <= maxMs ? WAIT_MS : longestWaitMs);
    return this.age <= maxMs ? this.last?.value : undefined;
  }

  private get age(): number {
    return performance.now() - (this.last?.askedAt ?? -Infinity);
  }

  private async refresh(): Promise<void> {
    const askedAt = performance.now();
    this.fetching = true;
    this.last = { value: await this.fetch(), askedAt };
    this.fetching = false;
    this.fetched.notify();
  }
}

import type { RateBuckets } from './rate-buckets.js';

// A permit that is not used this soon after its time is dropped. Permits that piled up would enlarge the next burst.
const PERMIT_LIFE_MS = 250;

export interface Demand {
  /** The most messages that could be handed out now. */
  messages: number;
  workers: number;
  /** The latest time at which a permit is still of use, on the `performance.now()` clock. */
  deadline: number;
}

/**
 * Turns a queue's rate into permits. If the bucket is empty, it reserves a future permit for each waiting worker, up to
 * one second's worth. Reservations are served in order, so busy replicas take turns.
 */
export class Pacer {
  /** The times of the reserved permits, in order. */
  private permits: number[] = [];
  /** The earliest time of a permit that is not yet reserved. */
  private nextAt = 0;
  private rate?: number;

  constructor(
    private readonly queue: string,
    private readonly buckets: RateBuckets,
  ) {}

  /** How long to wait after `claim` has returned 0. */
  get waitMs(): number {
    return Math.max(1, Math.ceil((this.permits[0] ?? this.nextAt) - performance.now()));
  }

  /** Returns how many messages may be handed out now. */
  async claim(rate: number | undefined, demand: Demand): Promise<number> {
    if (rate === undefined) return demand.messages;
    if (rate !== this.rate) [this.rate, this.permits, this.nextAt] = [rate, [], 0];
    this.permits = this.permits.filter((at) => at > performance.now() - PERMIT_LIFE_MS);
    if (this.permits.length === 0 && this.nextAt <= Math.max(performance.now(), demand.deadline))
      await this.reserve(rate, demand);
    const now = performance.now();
    const due = this.permits.filter((at) => at <= now).length;
    return this.permits.splice(0, Math.min(due, demand.messages)).length;
  }

  private async reserve(rate: number, { messages, workers, deadline }: Demand): Promise<void> {
    const intervalMs = 1000 / rate;
    const burstMs = Math.max(1000, intervalMs);
    const { granted, debtMs } = await this.buckets.reserve(this.queue, {
      intervalMs,
      options: [
        [messages, burstMs],
        [Math.min(messages, workers, Math.ceil(rate)), burstMs + Math.max(0, deadline - performance.now())],
      ],
    });
    const now = performance.now();
    const lastAt = now + debtMs - burstMs;
    // Rounding must not delay a permit that the bucket had in stock.
    const timeOf = (at: number): number => (at < now + 1 ? now : at);
    this.permits = Array.from({ length: granted }, (_, index) => timeOf(lastAt - (granted - 1 - index) * intervalMs));
    this.nextAt = lastAt + intervalMs;
  }
}

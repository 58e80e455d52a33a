import type { Delivery } from '../../broker/consuming/delivery.js';
import { MessageSizes } from '../../broker/consuming/message-sizes.js';
import { ExpiryWheel } from '../../core/lifecycle/expiry-wheel.js';

/**
 * The limits on a replica's unacked deliveries from the short-delay queue. Held messages may use only half of each
 * limit, so that the other deliveries keep flowing.
 */
export const SOON_PREFETCH = 40_000;
export const SOON_BYTES = 64 * 1024 * 1024;

interface Hold {
  readonly expiresAt: number;
  end(): void;
}

/** Holds deliveries unacked for the last seconds of their delays. If the replica dies, the broker requeues them. */
export class HeldDelays {
  private readonly sizes = new MessageSizes();
  private readonly holds = new Set<Hold>();
  private readonly wheel = new ExpiryWheel<Hold>((hold) => this.end(hold));

  /** @param signal ends every hold early when it aborts */
  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener('abort', () => this.holds.forEach((hold) => this.end(hold)));
  }

  get size(): number {
    return this.holds.size;
  }

  hasCapacityFor({ bytes }: Delivery): boolean {
    this.sizes.note(bytes);
    return this.holds.size < Math.min(SOON_PREFETCH, this.sizes.fit(SOON_BYTES)) / 2;
  }

  /** @param until in ms since the epoch */
  async wait(delivery: Delivery, until: number): Promise<void> {
    delivery.detach();
    while (Date.now() < until && !this.signal.aborted) {
      await new Promise<void>((end) => {
        const hold = { expiresAt: until, end };
        this.holds.add(hold);
        this.wheel.add(hold);
      });
    }
  }

  private end(hold: Hold): void {
    this.holds.delete(hold);
    this.wheel.delete(hold);
    hold.end();
  }
}

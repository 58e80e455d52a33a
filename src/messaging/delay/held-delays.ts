import type { Delivery } from '../../broker/consuming/delivery.js';
import { MessageSizes } from '../../broker/consuming/message-sizes.js';
import { ExpiryWheel } from '../../core/lifecycle/expiry-wheel.js';

/** What a replica may have unacked from the soon queue. Half of it can wait, so that the rest always moves. */
export const SOON_PREFETCH = 40_000;
export const SOON_BYTES = 64 * 1024 * 1024;

interface Stay {
  readonly expiresAt: number;
  end(): void;
}

/** Keeps deliveries, unacked, for the last seconds of their delays. If the replica dies the broker still has them. */
export class HeldDelays {
  private readonly sizes = new MessageSizes();
  private readonly stays = new Set<Stay>();
  private readonly wheel = new ExpiryWheel<Stay>((stay) => this.end(stay));

  /** @param signal ends every stay early */
  constructor(private readonly signal: AbortSignal) {
    signal.addEventListener('abort', () => this.stays.forEach((stay) => this.end(stay)));
  }

  get size(): number {
    return this.stays.size;
  }

  hasRoomFor({ bytes }: Delivery): boolean {
    this.sizes.note(bytes);
    return this.stays.size < Math.min(SOON_PREFETCH, this.sizes.fit(SOON_BYTES)) / 2;
  }

  /** @param until in ms since the epoch */
  async wait(delivery: Delivery, until: number): Promise<void> {
    delivery.detach();
    while (Date.now() < until && !this.signal.aborted) {
      await new Promise<void>((end) => {
        const stay = { expiresAt: until, end };
        this.stays.add(stay);
        this.wheel.add(stay);
      });
    }
  }

  private end(stay: Stay): void {
    this.stays.delete(stay);
    this.wheel.delete(stay);
    stay.end();
  }
}

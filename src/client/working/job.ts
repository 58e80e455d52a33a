import type { HopgateError } from '../error.js';
import type { LeasedDelivery } from '../types.js';

/** A delivery and its lease. Times are on the `performance.now()` clock, which does not depend on the gateway's. */
export class Job<Body> {
  endsAt: number;
  renewAt: number;
  /**
   * The lease is renewed until the first attempt to settle it has ended, because that request can hang. While the job
   * is `settling`, a refused renewal is no loss: the settlement itself may have ended the lease.
   */
  state: 'running' | 'settling' | 'released' = 'running';
  /** Why the lease was lost. */
  loss?: HopgateError;
  private leaseExpiresAt: string;
  /** Created on first use, because most handlers ignore the signal. */
  private controller?: AbortController;

  constructor(
    readonly delivery: LeasedDelivery<Body>,
    private readonly leaseMs: number,
  ) {
    this.leaseExpiresAt = delivery.leaseExpiresAt;
    this.endsAt = performance.now() + leaseMs;
    this.renewAt = performance.now() + leaseMs / 3;
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.loss) this.controller.abort(this.loss);
    return this.controller.signal;
  }

  /** The gateway grants less than was asked for when the lease nears `MAX_LEASE_MS`. */
  extendTo(leaseExpiresAt: string): void {
    this.endsAt += Date.parse(leaseExpiresAt) - Date.parse(this.leaseExpiresAt);
    this.leaseExpiresAt = leaseExpiresAt;
    this.renewAt = performance.now() + this.leaseMs / 3;
  }

  lose(error: HopgateError): void {
    this.loss = error;
    this.controller?.abort(error);
  }
}

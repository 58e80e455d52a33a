import { backoffMs, Notifier } from '../../core/lifecycle/waiting.js';

const FAILURES_TO_PAUSE = 5;
const FIRST_PROBE_MS = 500;
const MAX_PROBE_MS = 10_000;
const MAX_RETRY_AFTER_MS = 3_600_000;

/** `down` pauses deliveries immediately. `failing` pauses them only after several consecutive failures. */
export type Health = 'up' | 'failing' | 'down';

/** A circuit breaker. It pauses deliveries while the target is down, and periodically lets one through as a probe. */
export class Breaker {
  /** In ms since the epoch. Set only while deliveries are paused. */
  nextProbeAt?: number;
  private readonly changed = new Notifier();
  private failures = 0;
  private probes = 0;
  private probing = false;

  get paused(): boolean {
    return this.nextProbeAt !== undefined;
  }

  /**
   * Waits until a delivery may be sent, and returns whether it is a probe. Returns undefined if the delivery is no
   * longer wanted or the signal aborts.
   */
  async acquire(wanted: () => boolean, signal: AbortSignal): Promise<{ probe: boolean } | undefined> {
    while (wanted() && !signal.aborted) {
      if (this.nextProbeAt === undefined) return { probe: false };
      const waitMs = this.nextProbeAt - Date.now();
      if (waitMs <= 0 && !this.probing) {
        this.probing = true;
        return { probe: true };
      }
      await this.changed.wait(this.probing ? undefined : waitMs, signal);
    }
    return undefined;
  }

  /** Ends a permit that was not used. */
  release(probe: boolean): void {
    if (probe) this.probing = false;
    this.changed.notify();
  }

  /** Allows a probe immediately. Call this when the cause of the pause may have been fixed. */
  probeNow(): void {
    if (this.paused) [this.nextProbeAt, this.probes] = [Date.now(), 0];
    this.changed.notify();
  }

  record(health: Health, probe: boolean, retryAfterMs = 0): void {
    if (probe) this.probing = false;
    this.failures = health === 'up' ? 0 : this.failures + 1;
    if (health === 'up') [this.nextProbeAt, this.probes] = [undefined, 0];
    else if (probe || (!this.paused && (health === 'down' || this.failures >= FAILURES_TO_PAUSE))) {
      this.nextProbeAt = Date.now() + backoffMs(this.probes++, FIRST_PROBE_MS, MAX_PROBE_MS);
    }
    if (this.nextProbeAt !== undefined)
      this.nextProbeAt = Math.max(this.nextProbeAt, Date.now() + Math.min(retryAfterMs, MAX_RETRY_AFTER_MS));
    this.changed.notify();
  }
}

import { backoffMs, Notifier } from '../../core/lifecycle/waiting.js';

const FAILURES_TO_PAUSE = 5;
const FIRST_PROBE_MS = 500;
const LONGEST_PROBE_MS = 10_000;
const LONGEST_RETRY_AFTER_MS = 3_600_000;

/** `down` pauses at once, and `failing` only after several in a row. */
export type Health = 'up' | 'failing' | 'down';

/** Pauses deliveries while their target is down, and lets one through now and then to see whether it is back. */
export class Breaker {
  /** In ms since the epoch. It is set only while paused. */
  nextProbeAt?: number;
  private readonly changed = new Notifier();
  private failures = 0;
  private probes = 0;
  private probing = false;

  get paused(): boolean {
    return this.nextProbeAt !== undefined;
  }

  /** Waits for this delivery's turn, and tells whether it is a probe. Gives nothing if it is no longer wanted. */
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

  /** For when the cause of a pause may have been mended. */
  probeNow(): void {
    if (this.paused) [this.nextProbeAt, this.probes] = [Date.now(), 0];
    this.changed.notify();
  }

  record(health: Health, probe: boolean, retryAfterMs = 0): void {
    if (probe) this.probing = false;
    this.failures = health === 'up' ? 0 : this.failures + 1;
    if (health === 'up') [this.nextProbeAt, this.probes] = [undefined, 0];
    else if (probe || (!this.paused && (health === 'down' || this.failures >= FAILURES_TO_PAUSE))) {
      this.nextProbeAt = Date.now() + backoffMs(this.probes++, FIRST_PROBE_MS, LONGEST_PROBE_MS);
    }
    if (this.nextProbeAt !== undefined)
      this.nextProbeAt = Math.max(this.nextProbeAt, Date.now() + Math.min(retryAfterMs, LONGEST_RETRY_AFTER_MS));
    this.changed.notify();
  }
}

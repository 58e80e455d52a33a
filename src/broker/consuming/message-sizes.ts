/**
 * The most bytes that one pull returns, or that one long-lived consumer holds unsettled. A single larger message is
 * still delivered.
 */
export const CLIENT_BYTES = 16 * 1024 * 1024;

const WINDOW_MS = 30_000;

/**
 * Tracks the size of the largest recent message. AMQP limits a consumer by message count, so this size is needed to
 * convert a byte budget into a prefetch.
 */
export class MessageSizes {
  private largest = 0;
  private largestBefore = 0;
  private windowStart = 0;

  get known(): boolean {
    return this.largest > 0 || this.largestBefore > 0;
  }

  note(bytes: number): void {
    if (bytes >= this.largest) this.largest = bytes || 1;
  }

  /** Returns how many messages are expected to fit in `bytes`. The result is at least 1. */
  fit(bytes: number): number {
    const now = performance.now();
    if (now - this.windowStart > WINDOW_MS && this.largest > 0) {
      [this.largestBefore, this.largest, this.windowStart] = [this.largest, 0, now];
    }
    return Math.max(1, Math.floor(bytes / Math.max(this.largest, this.largestBefore, 1)));
  }
}

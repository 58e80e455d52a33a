const MAX_WAIT_MS = 20;

/**
 * Decides when buffered events are written. Writing to many clients costs the same for one event as for fifty. After an
 * expensive flush, the scheduler therefore waits for as long as that flush took. After a cheap flush, it does not wait.
 */
export class FlushScheduler {
  private scheduled = false;
  private notBefore = 0;

  constructor(private readonly flush: () => void) {}

  request(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    const waitMs = this.notBefore - performance.now();
    if (waitMs >= 1) setTimeout(this.run, waitMs);
    else setImmediate(this.run);
  }

  private readonly run = (): void => {
    const started = performance.now();
    this.scheduled = false;
    this.flush();
    const ended = performance.now();
    this.notBefore = ended + Math.min(ended - started, MAX_WAIT_MS);
  };
}

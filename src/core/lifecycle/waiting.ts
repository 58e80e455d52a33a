const TIMEOUT_STEPS = 10;

/** The part of an `AbortSignal` that a wait uses. A real one is too costly to create for each pull. */
export interface Abort {
  readonly aborted: boolean;
  addEventListener(type: 'abort', listener: () => void): void;
  removeEventListener(type: 'abort', listener: () => void): void;
}

/** Waits, and returns early without an error if the signal aborts. */
export function pause(ms: number, signal?: Abort): Promise<void> {
  return new Notifier().wait(ms, signal);
}

export function whenAborted(signal: AbortSignal): Promise<void> {
  return new Notifier().wait(undefined, signal);
}

/** Waits for `work`, and returns early without an error if the signal aborts. The work itself is not cancelled. */
export function unlessAborted(signal: AbortSignal, work: Promise<void> | undefined): Promise<void> {
  const done = new Notifier();
  return Promise.race([done.wait(undefined, signal), work]).finally(() => done.notify());
}

/** Returns the result of `work`, or undefined if it takes longer than `ms`. The work itself is not cancelled. */
export function within<T>(ms: number, work: Promise<T> | undefined): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, Math.max(0, ms), undefined);
    void Promise.resolve(work)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}

/**
 * Sets a timeout for a response from the broker. The timeout counts ten steps, and a pause of this process uses only
 * one of them. After such a pause, a plain timer would fire before the response was read, and the broker would wrongly
 * appear slow. `clearTimeout` cancels the timeout.
 */
export function setRunningTimeout(onTimeout: () => unknown, ms: number): NodeJS.Timeout {
  let steps = 0;
  const timer = setInterval(() => {
    if (++steps < TIMEOUT_STEPS) return;
    clearInterval(timer);
    onTimeout();
  }, ms / TIMEOUT_STEPS);
  return timer.unref();
}

let iterationEnd: Promise<void> | undefined;

/** Resolves after the event loop has read the data that is waiting on its sockets. */
export function nextLoopIteration(): Promise<void> {
  iterationEnd ??= new Promise((resolve) => setImmediate(resolve)).then(() => (iterationEnd = undefined));
  return iterationEnd;
}

/**
 * Returns an exponential backoff from `firstMs` to `maxMs`. Jitter keeps replicas and clients from retrying together.
 */
export function backoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.round(
    Math.min(maxMs, firstMs * 2 ** failures * (1 + Math.random() / 4), maxMs * (1 - Math.random() / 4)),
  );
}

/**
 * Lets any number of tasks wait until something changes. A wait that ends leaves no timer or listener behind. Each pull
 * waits several times, so the cost matters: a wait takes 1 µs, compared with 34 µs for Node's `events.once` with a
 * signal and a timeout.
 */
export class Notifier {
  private readonly waiters = new Set<() => void>();

  notify(): void {
    for (const wake of this.waiters) wake();
  }

  /** Resolves at the next `notify`, after `ms`, or when the signal aborts, whichever happens first. */
  wait(ms?: number, signal?: Abort): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.waiters.delete(wake);
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      const timer = ms === undefined ? undefined : setTimeout(wake, Math.max(0, ms));
      this.waiters.add(wake);
      signal?.addEventListener('abort', wake);
    });
  }

  /** Waits until the condition is true, checking it at each `notify`. Returns false after `ms` or an abort. */
  async until(condition: () => boolean, ms?: number, signal?: Abort): Promise<boolean> {
    const deadline = performance.now() + (ms ?? Infinity);
    while (!condition()) {
      const remainingMs = deadline - performance.now();
      if (remainingMs <= 0 || signal?.aborted) return false;
      await this.wait(ms === undefined ? undefined : remainingMs, signal);
    }
    return true;
  }
}

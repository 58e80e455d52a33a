const TIMEOUT_STEPS = 10;

/** Waits, and returns early without an error if the signal aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Notifier().wait(ms, signal);
}

/** Returns the result of `work`, or undefined if it takes longer than `ms`. The work itself is not cancelled. */
export function within<T>(ms: number, work: Promise<T> | undefined): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(resolve, ms, undefined);
    void Promise.resolve(work)
      .then(resolve, reject)
      .finally(() => clearTimeout(timer));
  });
}

/**
 * A timeout for an answer from the broker. It counts in ten steps, and a pause of this process uses up only one. A plain
 * timer would fire after such a pause before the answer was read, and so blame the broker. `clearTimeout` cancels it.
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

let turnEnds: Promise<void> | undefined;

/** Returns once the event loop has read all that is waiting on its sockets. */
export function nextLoopIteration(): Promise<void> {
  turnEnds ??= new Promise((resolve) => setImmediate(resolve)).then(() => (turnEnds = undefined));
  return turnEnds;
}

/** Doubles from `firstMs` to `maxMs`. The random part keeps replicas and clients from returning all at once. */
export function backoffMs(failures: number, firstMs: number, maxMs: number): number {
  return Math.round(
    Math.min(maxMs, firstMs * 2 ** failures * (1 + Math.random() / 4), maxMs * (1 - Math.random() / 4)),
  );
}

/**
 * Lets any number of tasks sleep until something changes. A task that stops waiting leaves nothing behind. A wait takes
 * 1 µs, against 34 for Node's `events.once` with a signal and a timeout, and each pull makes several.
 */
export class Notifier {
  private readonly sleepers = new Set<() => void>();

  notify(): void {
    for (const wake of this.sleepers) wake();
  }

  /** Returns at the next `notify`, after `ms`, or when the signal aborts, whichever is first. */
  wait(ms?: number, signal?: AbortSignal): Promise<void> {
    if (signal?.aborted) return Promise.resolve();
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer);
        this.sleepers.delete(wake);
        signal?.removeEventListener('abort', wake);
        resolve();
      };
      const timer = ms === undefined ? undefined : setTimeout(wake, ms);
      this.sleepers.add(wake);
      signal?.addEventListener('abort', wake);
    });
  }

  /** Waits until the condition holds, checking at each `notify`. It gives up after `ms` or when the signal aborts. */
  async until(condition: () => boolean, ms?: number, signal?: AbortSignal): Promise<boolean> {
    const deadline = performance.now() + (ms ?? Infinity);
    while (!condition()) {
      const left = deadline - performance.now();
      if (left <= 0 || signal?.aborted) return false;
      await this.wait(ms === undefined ? undefined : left, signal);
    }
    return true;
  }
}

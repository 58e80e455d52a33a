const FIRST_BACKOFF_MS = 100;
const MAX_BACKOFF_MS = 5000;

/** Waits, and returns early without an error if the signal aborts. */
export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal?.aborted) return resolve();
    const wake = (): void => {
      clearTimeout(timer);
      signal?.removeEventListener('abort', wake);
      resolve();
    };
    const timer = setTimeout(wake, Math.max(0, ms));
    signal?.addEventListener('abort', wake);
  });
}

/** Returns an exponential backoff of at least `retryAfterMs`. Jitter keeps clients from retrying together. */
export function backoffMs(failures: number, retryAfterMs = 0): number {
  const exponential = Math.min(MAX_BACKOFF_MS, FIRST_BACKOFF_MS * 2 ** failures) * (1 - Math.random() / 2);
  return Math.max(exponential, retryAfterMs * (1 + Math.random() / 4));
}

/** Resolves once every promise callback that is ready has run, so that calls made in those can share a request. */
export function nextTurn(): Promise<void> {
  const { setImmediate } = globalThis as { setImmediate?: (run: () => void) => unknown };
  return new Promise((resolve) => {
    if (setImmediate) {
      setImmediate(resolve);
      return;
    }
    // A browser delays timers in a background tab by a second or more, but not messages.
    const { port1, port2 } = new MessageChannel();
    port1.addEventListener('message', () => resolve(port1.close()));
    port1.start();
    port2.postMessage(0);
  });
}

/** The abort signal of one request. It follows the caller's signal, and has a timeout that can be restarted. */
export class Watchdog {
  timedOut = false;
  private readonly controller = new AbortController();
  private timer?: ReturnType<typeof setTimeout>;

  constructor(private readonly outer?: AbortSignal) {
    outer?.throwIfAborted();
    outer?.addEventListener('abort', this.abort);
  }

  get signal(): AbortSignal {
    return this.controller.signal;
  }

  readonly abort = (): void => this.controller.abort();

  /** Aborts the request if `work` takes longer than `ms`. */
  async during<T>(ms: number, work: Promise<T>): Promise<T> {
    const expire = (): void => {
      this.timedOut = true;
      this.abort();
    };
    if (ms < 2 ** 31) this.timer = setTimeout(expire, ms);
    try {
      return await work;
    } finally {
      clearTimeout(this.timer);
    }
  }

  end(): void {
    this.outer?.removeEventListener('abort', this.abort);
  }
}

// npm forwards the SIGINT that the terminal has already sent, so one Ctrl-C arrives twice.
const DUPLICATE_SIGNAL_MS = 1000;

/** Returns a signal that aborts on SIGINT, SIGTERM or SIGHUP, so that a command can finish its current step. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  new Signals(['SIGHUP']).stopWith(() => Promise.resolve(controller.abort()));
  return controller.signal;
}

/** Settles like `work`, or resolves to undefined when the signal aborts. */
export function unlessAborted<T>(work: Promise<T>, signal: AbortSignal): Promise<T | undefined> {
  return new Promise((resolve, reject) => {
    const abort = (): void => resolve(undefined);
    if (signal.aborted) abort();
    signal.addEventListener('abort', abort);
    void work.then(resolve, reject).finally(() => signal.removeEventListener('abort', abort));
  });
}

/**
 * Handles SIGTERM and SIGINT as soon as it is constructed. In a container the gateway is process 1, and the kernel
 * discards any signal for which process 1 has no handler. This file has no imports, so that it loads quickly.
 */
export class Signals {
  private stop?: (signal: NodeJS.Signals) => Promise<unknown>;
  private firstAt?: number;

  constructor(others: NodeJS.Signals[] = []) {
    for (const signal of ['SIGTERM' as const, 'SIGINT' as const, ...others])
      process.on(signal, () => this.handle(signal));
  }

  /** Sets the shutdown function. Before this call there is no work to finish, so a signal exits immediately. */
  stopWith(stop: (signal: NodeJS.Signals) => Promise<unknown>): void {
    this.stop = stop;
  }

  /** The first signal starts a graceful shutdown. A later signal exits immediately. */
  private handle(signal: NodeJS.Signals): void {
    if (!this.stop) process.exit(0);
    if (this.firstAt === undefined) void this.stop(signal);
    else if (Date.now() - this.firstAt > DUPLICATE_SIGNAL_MS) process.exit(1);
    this.firstAt ??= Date.now();
  }
}

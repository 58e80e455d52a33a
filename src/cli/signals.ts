// npm passes on the Ctrl-C that the terminal has already sent, so one press arrives twice.
const SAME_SIGNAL_MS = 1000;

/**
 * Handles SIGTERM and SIGINT from the moment that it is created. In a container the gateway is process 1, and the
 * kernel discards a signal for which process 1 has no handler. This file imports nothing, so that it loads at once.
 */
export class Signals {
  private stop?: (signal: NodeJS.Signals) => Promise<unknown>;
  private firstAt?: number;

  constructor() {
    for (const signal of ['SIGTERM', 'SIGINT'] as const) process.on(signal, () => this.handle(signal));
  }

  /** Until this is called there is no work to finish, and a signal ends the process at once. */
  stopWith(stop: (signal: NodeJS.Signals) => Promise<unknown>): void {
    this.stop = stop;
  }

  /** The first signal starts the shutdown, and a later one ends the process at once. */
  private handle(signal: NodeJS.Signals): void {
    if (!this.stop) process.exit(0);
    if (this.firstAt === undefined) void this.stop(signal);
    else if (Date.now() - this.firstAt > SAME_SIGNAL_MS) process.exit(1);
    this.firstAt ??= Date.now();
  }
}

import { Injectable, type OnApplicationShutdown } from '@nestjs/common';
import { setMaxListeners } from 'node:events';
import { Log } from '../logging/log.js';

/** Owns the timers of background work, so that closing the application stops all of them. */
@Injectable()
export class Background implements OnApplicationShutdown {
  private readonly controller = new AbortController();
  /** Aborts when the application closes. This happens after the drain, because the drain needs most background work. */
  readonly signal = this.controller.signal;

  constructor(private readonly log: Log) {
    setMaxListeners(0, this.signal);
  }

  /**
   * Runs a task at an interval, until the signal aborts. A run is skipped while the previous one is in progress.
   * @param name identifies the task in the log if it fails
   */
  every(intervalMs: number, name: string, task: () => unknown, signal = this.signal): void {
    if (signal.aborted) return;
    let running = false;
    const run = async (): Promise<void> => {
      running = true;
      try {
        await task();
      } catch (error) {
        this.log.failure('A background task failed', error, { task: name });
      }
      running = false;
    };
    const timer = setInterval(() => running || void run(), intervalMs).unref();
    signal.addEventListener('abort', () => clearInterval(timer));
  }

  onApplicationShutdown(): void {
    this.controller.abort();
  }
}

import { setMaxListeners } from 'node:events';
import { Injectable } from '@nestjs/common';
import { Problem } from '../problem/problem.js';
import { pause } from './waiting.js';

const POLL_INTERVAL_MS = 20;
const POLLS_BEFORE_REPORT = 50;

export function shuttingDown(): Problem {
  return new Problem('shutting-down', 'This replica is shutting down. Retry the request to reach another replica.');
}

/** The shutdown step that follows the `Handover`. New work is refused, and work in progress gets time to finish. */
@Injectable()
export class Drain {
  private readonly controller = new AbortController();
  private readonly work = new Map<string, () => number>();
  readonly signal = this.controller.signal;
  started = false;

  constructor() {
    setMaxListeners(0, this.signal);
  }

  /** Makes the shutdown wait until `count` returns zero. */
  waitFor(name: string, count: () => number): void {
    this.work.set(name, count);
  }

  refuseIfStarted(): void {
    if (this.started) throw shuttingDown();
  }

  /** Waits for work in progress. Returns the work that was still unfinished when the grace period ended. */
  async run(graceMs: number, onWaiting: (unfinished: Record<string, number>) => void): Promise<Record<string, number>> {
    this.started = true;
    this.controller.abort();
    const deadline = performance.now() + graceMs;
    for (let polls = 1; ; polls++) {
      await pause(POLL_INTERVAL_MS);
      const unfinished = [...this.work]
        .map(([name, count]) => [name, count()] as const)
        .filter(([, count]) => count > 0);
      if (unfinished.length === 0 || performance.now() >= deadline) return Object.fromEntries(unfinished);
      if (polls === POLLS_BEFORE_REPORT) onWaiting(Object.fromEntries(unfinished));
    }
  }
}

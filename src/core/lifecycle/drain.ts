import { setMaxListeners } from 'node:events';
import { Injectable } from '@nestjs/common';
import { Problem } from '../problem/problem.js';
import { pause } from './waiting.js';

const CHECK_EVERY_MS = 20;
const CHECKS_BEFORE_TELLING = 50;

export function shuttingDown(): Problem {
  return new Problem('shutting-down', 'This replica is shutting down. Send the request again to reach another.');
}

/** The step of a shutdown that follows the `Handover`: no new work is taken, and work in hand gets time to finish. */
@Injectable()
export class Drain {
  private readonly controller = new AbortController();
  private readonly work = new Map<string, () => number>();
  readonly signal = this.controller.signal;
  started = false;

  constructor() {
    setMaxListeners(0, this.signal);
  }

  /** Makes shutdown wait until `count` is zero. */
  waitFor(name: string, count: () => number): void {
    this.work.set(name, count);
  }

  refuseIfStarted(): void {
    if (this.started) throw shuttingDown();
  }

  /** Returns what was still unfinished when the grace period ended. */
  async run(graceMs: number, onWaiting: (unfinished: Record<string, number>) => void): Promise<Record<string, number>> {
    this.started = true;
    this.controller.abort();
    const deadline = performance.now() + graceMs;
    for (let checks = 1; ; checks++) {
      await pause(CHECK_EVERY_MS);
      const left = [...this.work].map(([name, count]) => [name, count()] as const).filter(([, count]) => count > 0);
      if (left.length === 0 || performance.now() >= deadline) return Object.fromEntries(left);
      if (checks === CHECKS_BEFORE_TELLING) onWaiting(Object.fromEntries(left));
    }
  }
}

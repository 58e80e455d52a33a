import { setImmediate } from 'node:timers/promises';
import { SLICE_MS } from '../input/steps.js';

type Task = () => Promise<void> | void;

/** Runs tasks in the order that they come: at once, unless an earlier one is still waiting for something. */
export class InOrder {
  /** Settles when every task so far is done. */
  idle: Promise<void> = Promise.resolve();
  private waiting?: Task[];

  /** Whether a new task would have to wait. */
  get busy(): boolean {
    return this.waiting !== undefined;
  }

  /** A task must not throw. */
  run(task: Task): void {
    if (this.waiting) {
      this.waiting.push(task);
      return;
    }
    const slow = task();
    if (slow) this.idle = this.drainAfter(slow);
  }

  private async drainAfter(slow: Promise<void>): Promise<void> {
    const waiting: Task[] = [];
    this.waiting = waiting;
    await slow;
    for (let sliceEnd = 0; waiting.length > 0;) {
      for (const task of waiting.splice(0)) {
        if (performance.now() > sliceEnd) {
          await setImmediate();
          sliceEnd = performance.now() + SLICE_MS;
        }
        await task();
      }
    }
    this.waiting = undefined;
  }
}

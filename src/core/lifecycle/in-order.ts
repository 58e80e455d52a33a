import { setImmediate } from 'node:timers/promises';
import { SLICE_MS } from '../input/steps.js';

type Task = () => Promise<void> | void;

/** Runs tasks in arrival order. A task runs synchronously, unless an earlier asynchronous task is unfinished. */
export class InOrder {
  /** Resolves when all tasks added so far have finished. */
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
    const pending = task();
    if (pending) this.idle = this.drainAfter(pending);
  }

  private async drainAfter(pending: Promise<void>): Promise<void> {
    const waiting: Task[] = [];
    this.waiting = waiting;
    await pending;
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

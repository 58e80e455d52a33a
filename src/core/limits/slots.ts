import { setRunningTimeout } from '../lifecycle/waiting.js';

// A task that has run this long is waiting for something that does not answer.
const OVERDUE_MS = 1500;
// Each has a channel, and a connection has 2,047.
const MAX_OVERDUE = 1500;

export interface SlotOptions {
  /** Ends the wait for a slot. The task then does not run, and the signal's reason is thrown. */
  signal?: AbortSignal;
  /**
   * If the task has run for `ms` and its key can start no more, it fails with `error`. So do the key's other tasks that
   * have not started, until one ends. A task also fails if it has had to wait three times as long.
   */
  timeout?: { ms: number; error: () => Error };
}

interface Waiter {
  start(): void;
  fail(error: Error): void;
}

interface Line {
  readonly waiters: Set<Waiter>;
  running: number;
  failure?: Error;
}

/**
 * Limits how many tasks run at once, so that one key cannot take every slot. Keys take turns, and a key's tasks start
 * in order. A task that hangs gives up its slot, but still counts against its own key.
 */
export class Slots {
  /** How many tasks have not started. */
  waiting = 0;
  private readonly lines = new Map<unknown, Line>();
  /** The lines that could start a task, in the order of their turns. */
  private readonly ready = new Set<Line>();
  private taken = 0;
  private overdue = 0;

  constructor(
    private readonly size: number,
    private readonly perKey: number,
  ) {}

  run<T>(key: unknown, task: () => Promise<T>, { signal, timeout }: SlotOptions = {}): Promise<T> {
    const line = this.lines.get(key) ?? { waiters: new Set(), running: 0 };
    if (line.failure) return Promise.reject(line.failure);
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    this.lines.set(key, line);
    return new Promise<T>((resolve, reject) => {
      const leave = (): void => {
        clearTimeout(waitTimer);
        signal?.removeEventListener('abort', abort);
        line.waiters.delete(waiter);
        this.waiting--;
      };
      const abort = (): void => waiter.fail(signal?.reason as Error);
      const waiter: Waiter = {
        start: () => {
          leave();
          const giveUp = (error: () => Error): unknown =>
            line.running >= this.perKey && reject(this.failLine(line, error()));
          const timer = timeout && setRunningTimeout(() => giveUp(timeout.error), timeout.ms);
          void this.occupy(key, line, () => task().finally(() => clearTimeout(timer))).then(resolve, reject);
        },
        fail: (error) => {
          leave();
          this.update(key, line);
          reject(error);
        },
      };
      const waitTimer = timeout && setRunningTimeout(() => waiter.fail(timeout.error()), 3 * timeout.ms);
      signal?.addEventListener('abort', abort);
      line.waiters.add(waiter);
      this.waiting++;
      this.update(key, line);
      this.startNext();
    });
  }

  private async occupy<T>(key: unknown, line: Line, task: () => Promise<T>): Promise<T> {
    let isOverdue = false;
    const timer = setInterval(() => {
      if (isOverdue || this.overdue >= MAX_OVERDUE) return;
      isOverdue = true;
      this.overdue++;
      this.taken--;
      this.startNext();
    }, OVERDUE_MS).unref();
    this.taken++;
    line.running++;
    this.update(key, line);
    try {
      return await task();
    } finally {
      clearInterval(timer);
      if (isOverdue) this.overdue--;
      else this.taken--;
      line.running--;
      line.failure = undefined;
      this.update(key, line);
      this.startNext();
    }
  }

  private failLine(line: Line, error: Error): Error {
    line.failure = error;
    for (const waiter of line.waiters) waiter.fail(error);
    return error;
  }

  private update(key: unknown, line: Line): void {
    if (line.waiters.size > 0 && line.running < this.perKey) this.ready.add(line);
    else this.ready.delete(line);
    if (line.waiters.size === 0 && line.running === 0) this.lines.delete(key);
  }

  private startNext(): void {
    for (const line of this.ready) {
      if (this.taken >= this.size) return;
      this.ready.delete(line);
      const [first] = line.waiters;
      first?.start();
    }
  }
}

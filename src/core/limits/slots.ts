import { setRunningTimeout } from '../lifecycle/waiting.js';

// A task that has run for this long is assumed to be waiting for something unresponsive.
const OVERDUE_MS = 1500;
// Each overdue task occupies a channel, and a connection has only 2,047 channels.
const MAX_OVERDUE = 1500;

export interface SlotOptions {
  /** Aborts the wait for a slot. The task then does not run, and `run` rejects with the signal's reason. */
  signal?: AbortSignal;
  /**
   * The task fails with `error` if it has run for `ms` and its key is at the per-key limit. The key's waiting and new
   * tasks then fail too, until one of its running tasks ends. A task also fails after waiting three times `ms` to
   * start.
   */
  timeout?: { ms: number; error: () => Error };
}

interface Waiter {
  start(): void;
  fail(error: Error): void;
}

interface KeyQueue {
  readonly waiters: Set<Waiter>;
  running: number;
  failure?: Error;
}

/**
 * Limits how many tasks run at once, in total and per key, so that one key cannot occupy every slot. Keys are served
 * round-robin, and a key's tasks start in order. A task that hangs releases its slot, but still counts against its key.
 */
export class Slots {
  /** The number of tasks that have not started yet. */
  waiting = 0;
  private readonly queues = new Map<unknown, KeyQueue>();
  /** The queues that are allowed to start a task, in the order in which they will be served. */
  private readonly ready = new Set<KeyQueue>();
  private occupied = 0;
  private overdue = 0;

  constructor(
    private readonly size: number,
    private readonly perKey: number,
  ) {}

  run<T>(key: unknown, task: () => Promise<T>, { signal, timeout }: SlotOptions = {}): Promise<T> {
    const queue = this.queues.get(key) ?? { waiters: new Set(), running: 0 };
    if (queue.failure) return Promise.reject(queue.failure);
    if (signal?.aborted) return Promise.reject(signal.reason as Error);
    this.queues.set(key, queue);
    return new Promise<T>((resolve, reject) => {
      const stopWaiting = (): void => {
        clearTimeout(waitTimer);
        signal?.removeEventListener('abort', abort);
        queue.waiters.delete(waiter);
        this.waiting--;
      };
      const abort = (): void => waiter.fail(signal?.reason as Error);
      const waiter: Waiter = {
        start: () => {
          stopWaiting();
          const failIfKeyIsFull = (error: () => Error): unknown =>
            queue.running >= this.perKey && reject(this.failQueue(queue, error()));
          const timer = timeout && setRunningTimeout(() => failIfKeyIsFull(timeout.error), timeout.ms);
          void this.occupy(key, queue, () => task().finally(() => clearTimeout(timer))).then(resolve, reject);
        },
        fail: (error) => {
          stopWaiting();
          this.update(key, queue);
          reject(error);
        },
      };
      const waitTimer = timeout && setRunningTimeout(() => waiter.fail(timeout.error()), 3 * timeout.ms);
      signal?.addEventListener('abort', abort);
      queue.waiters.add(waiter);
      this.waiting++;
      this.update(key, queue);
      this.startNext();
    });
  }

  private async occupy<T>(key: unknown, queue: KeyQueue, task: () => Promise<T>): Promise<T> {
    let isOverdue = false;
    const timer = setInterval(() => {
      if (isOverdue || this.overdue >= MAX_OVERDUE) return;
      isOverdue = true;
      this.overdue++;
      this.occupied--;
      this.startNext();
    }, OVERDUE_MS).unref();
    this.occupied++;
    queue.running++;
    this.update(key, queue);
    try {
      return await task();
    } finally {
      clearInterval(timer);
      if (isOverdue) this.overdue--;
      else this.occupied--;
      queue.running--;
      queue.failure = undefined;
      this.update(key, queue);
      this.startNext();
    }
  }

  private failQueue(queue: KeyQueue, error: Error): Error {
    queue.failure = error;
    for (const waiter of queue.waiters) waiter.fail(error);
    return error;
  }

  private update(key: unknown, queue: KeyQueue): void {
    if (queue.waiters.size > 0 && queue.running < this.perKey) this.ready.add(queue);
    else this.ready.delete(queue);
    if (queue.waiters.size === 0 && queue.running === 0) this.queues.delete(key);
  }

  private startNext(): void {
    for (const queue of this.ready) {
      if (this.occupied >= this.size) return;
      this.ready.delete(queue);
      const [first] = queue.waiters;
      first?.start();
    }
  }
}

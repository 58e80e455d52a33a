import type { Abort } from '../../../core/lifecycle/waiting.js';

/** A signal that aborts with an outer one, or when the way in which a queue must be consumed changes. */
export class Watch implements Abort {
  aborted = false;
  private readonly listeners = new Set<() => void>();

  constructor(
    private readonly outer: Abort,
    private readonly onEnd: (watch: Watch) => void,
  ) {
    if (outer.aborted) this.abort();
    outer.addEventListener('abort', this.abort);
  }

  readonly abort = (): void => {
    this.aborted = true;
    for (const listener of this.listeners) listener();
  };

  addEventListener(_: 'abort', listener: () => void): void {
    this.listeners.add(listener);
  }

  removeEventListener(_: 'abort', listener: () => void): void {
    this.listeners.delete(listener);
  }

  end(): void {
    this.outer.removeEventListener('abort', this.abort);
    this.onEnd(this);
  }
}

/** The pulls and feeds that are waiting on each queue. */
export class Watchers {
  private readonly byQueue = new Map<string, Set<Watch>>();

  /** The caller must call `end` on the result. */
  watch(queue: string, outer: Abort): Watch {
    const watches = this.byQueue.get(queue) ?? new Set();
    const watch = new Watch(
      outer,
      (ended) => watches.delete(ended) && watches.size === 0 && this.byQueue.delete(queue),
    );
    this.byQueue.set(queue, watches.add(watch));
    return watch;
  }

  interrupt(queue: string): void {
    for (const watch of this.byQueue.get(queue) ?? []) watch.abort();
  }
}

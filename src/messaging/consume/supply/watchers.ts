/** Aborts its signal when the way in which a queue must be consumed changes. */
export interface Watch {
  /** It also aborts with the outer signal. */
  readonly signal: AbortSignal;
  readonly abort: () => void;
  end(): void;
}

// All aborts share this reason, because creating the default reason captures a stack trace each time.
const INTERRUPTED = new Error('The wait was interrupted');

/** The pulls and feeds that are waiting on each queue. */
export class Watchers {
  private readonly byQueue = new Map<string, Set<() => void>>();

  watch(queue: string, outer: AbortSignal): Watch {
    const controller = new AbortController();
    const abort = (): void => controller.abort(INTERRUPTED);
    const watchers = this.byQueue.get(queue) ?? new Set();
    this.byQueue.set(queue, watchers.add(abort));
    if (outer.aborted) abort();
    outer.addEventListener('abort', abort);
    const end = (): void => {
      outer.removeEventListener('abort', abort);
      if (watchers.delete(abort) && watchers.size === 0) this.byQueue.delete(queue);
    };
    return { signal: controller.signal, abort, end };
  }

  interrupt(queue: string): void {
    for (const abort of this.byQueue.get(queue) ?? []) abort();
  }
}

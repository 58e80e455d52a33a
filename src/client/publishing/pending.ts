import { HopgateError } from '../error.js';
import type { Published } from '../types.js';
import type { PublishOptions } from './options.js';

export type Result = Published | HopgateError;

/** One call of `publish` that has not finished. */
export interface Entry extends Omit<PublishOptions, 'deadlineMs'> {
  json: string;
  messageId?: string;
  /** On the `performance.now()` clock. */
  deadline: number;
  /** The last error, of any attempt, that said `maybe`. A later `no` does not undo it. */
  uncertainty?: HopgateError;
  state: 'waiting' | 'sent' | 'finished';
  resolve(published: Published): void;
  reject(error: unknown): void;
}

/** Counts and finishes the calls for one target. A call that is waiting ends when its signal aborts. */
export class Pending {
  characters = 0;
  /** Each signal has one listener, because Node adds a listener more slowly with each one that a signal has. */
  private readonly bySignal = new Map<AbortSignal, Set<Entry>>();

  /** @param onEmpty is called when an abort has ended the last call */
  constructor(private readonly onEmpty: () => void) {}

  add(entry: Entry): void {
    const { signal } = entry;
    this.characters += entry.json.length;
    if (!signal) return;
    this.bySignal.set(signal, (this.bySignal.get(signal) ?? new Set<Entry>()).add(entry));
    signal.addEventListener('abort', this.onAbort);
    this.wait(entry);
  }

  /** Marks a call as waiting for its next attempt. */
  wait(entry: Entry): void {
    entry.state = 'waiting';
    if (entry.signal?.aborted) this.abort(entry);
  }

  finish(entry: Entry, result: Result): void {
    if (!this.remove(entry)) return;
    if (!(result instanceof HopgateError)) return entry.resolve(result);
    entry.reject(result.with({ messageId: entry.messageId, ...(entry.uncertainty && { published: 'maybe' }) }));
  }

  private readonly onAbort = ({ target }: Event): void => {
    for (const entry of this.bySignal.get(target as AbortSignal) ?? [])
      if (entry.state === 'waiting') this.abort(entry);
    if (this.characters === 0) this.onEmpty();
  };

  /** The signal's reason would hide that the message may have been published. */
  private abort(entry: Entry): void {
    if (entry.uncertainty) this.finish(entry, entry.uncertainty);
    else if (this.remove(entry)) entry.reject(entry.signal?.reason);
  }

  private remove(entry: Entry): boolean {
    if (entry.state === 'finished') return false;
    entry.state = 'finished';
    this.characters -= entry.json.length;
    const { signal } = entry;
    const sharing = signal && this.bySignal.get(signal);
    if (signal && sharing?.delete(entry) && sharing.size === 0) {
      this.bySignal.delete(signal);
      signal.removeEventListener('abort', this.onAbort);
    }
    return true;
  }
}

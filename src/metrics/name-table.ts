/** The label value for all names that do not exist on the broker, or that arrive when the table is full. */
export const OTHER = 'hopgate.other';

export const MAX_NAMES = 1000;
const FORGET_AFTER_MS = 3_600_000;

export interface Tracked {
  lastUsed: number;
  /** Whether the entry is still in use and will be updated. A busy entry is never pruned. */
  readonly busy: boolean;
}

/** Keeps one entry for each name, up to `MAX_NAMES`, so that callers cannot create an unbounded number of series. */
export class NameTable<Entry extends Tracked> {
  readonly entries = new Map<string, Entry>();

  constructor(private readonly create: () => Entry) {}

  /** @param exists whether the name is known to exist on the broker */
  get(name: string, exists: boolean): Entry {
    const entry = this.entries.get(name) ?? this.add(exists && this.entries.size < MAX_NAMES ? name : OTHER);
    entry.lastUsed = Date.now();
    return entry;
  }

  /** If the table is full, drops the names that have been unused for `FORGET_AFTER_MS`. */
  prune(): void {
    if (this.entries.size < MAX_NAMES) return;
    const cutoff = Date.now() - FORGET_AFTER_MS;
    for (const [name, entry] of this.entries) if (!entry.busy && entry.lastUsed < cutoff) this.entries.delete(name);
  }

  private add(name: string): Entry {
    const entry = this.entries.get(name) ?? this.create();
    this.entries.set(name, entry);
    return entry;
  }
}

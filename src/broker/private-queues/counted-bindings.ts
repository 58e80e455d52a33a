import { Problem } from '../../core/problem/problem.js';
import type { Binding } from '../declarations.js';
import type { BindingCall } from './binding-channels.js';

// Deleting an exchange removes its bindings, and nothing tells us if it is declared again at once.
const RENEW_AFTER_MS = 30_000;
// A new holder takes the word of a call this recent, so that a key that all share is not bound for each.
const TRUST_MS = 500;
const MAX_RENEWED_AT_ONCE = 100;

export interface Holder {
  /** The broker no longer allows a binding that it had made. */
  onRefused(problem: Problem): void;
}

interface Entry {
  readonly id: string;
  readonly binding: Binding;
  readonly holders: Set<Holder>;
  /** When the broker last confirmed it. Absent while it is not bound. */
  boundAt?: number;
  /** The latest call. Each waits for the one before, or an unbind could overtake a bind on another channel. */
  change: Promise<void>;
  /** The call that its holders wait for. */
  bound: Promise<void>;
  askedAt: number;
}

const NOTHING = Promise.resolve();
const idOf = ({ routingKey, arguments: table }: Binding): string => JSON.stringify([routingKey, table]);

/** The bindings of one queue to one exchange. Each exists for as long as anyone holds it. */
export class CountedBindings {
  /** The longest unconfirmed first. */
  private readonly entries = new Map<string, Entry>();
  private readonly unwanted = new Set<Entry>();

  constructor(
    private readonly queue: string,
    private readonly run: (
      operation: BindingCall,
    ) => Promise<void> /** Called when a binding could not be renewed or removed. That is tried again later. */,
    private readonly onFailure: (error: unknown) => void,
  ) {}

  /** Returns once the broker has the binding. `release` must follow, even if this throws. */
  hold(binding: Binding, holder: Holder): Promise<void> {
    const id = idOf(binding);
    const entry = this.entries.get(id) ?? {
      id,
      binding,
      holders: new Set(),
      change: NOTHING,
      bound: NOTHING,
      askedAt: 0,
    };
    this.entries.set(id, entry);
    const now = performance.now();
    if (entry.holders.add(holder).size === 1 || now - entry.askedAt > TRUST_MS) {
      entry.askedAt = now;
      entry.bound = this.align(entry);
    }
    return entry.bound;
  }

  release(binding: Binding, holder: Holder): void {
    const entry = this.entries.get(idOf(binding));
    if (entry?.holders.delete(holder) && entry.holders.size === 0) void this.remove(entry);
  }

  /** Binds the oldest again, and tries again to be rid of those that could not be unbound. */
  async renew(): Promise<void> {
    for (const entry of [...this.unwanted]) if (this.unwanted.has(entry)) await this.remove(entry);
    const before = performance.now() - RENEW_AFTER_MS;
    let renewed = 0;
    for (const entry of this.entries.values()) {
      if (entry.boundAt === undefined || entry.holders.size === 0) continue;
      if (entry.boundAt > before || ++renewed > MAX_RENEWED_AT_ONCE) return;
      await this.align(entry).catch((error: unknown) => {
        const problem = Problem.from(error);
        if (problem.transient) this.onFailure(problem);
        else for (const holder of entry.holders) holder.onRefused(problem);
      });
    }
  }

  private async remove(entry: Entry): Promise<void> {
    this.unwanted.delete(entry);
    const change = this.align(entry);
    await change.catch(this.onFailure);
    if (entry.change !== change || entry.holders.size > 0) return;
    if (entry.boundAt === undefined) this.entries.delete(entry.id);
    else this.unwanted.add(entry);
  }

  /** Makes the broker agree with whether the binding is held, as that is when its turn comes. */
  private align(entry: Entry): Promise<void> {
    const target = { kind: 'queue', name: this.queue } as const;
    const apply: BindingCall = async (declarations) => {
      if (entry.holders.size > 0) {
        await declarations.bind(target, entry.binding);
        entry.boundAt = performance.now();
        this.entries.delete(entry.id);
        this.entries.set(entry.id, entry);
      } else if (entry.boundAt !== undefined) {
        await declarations.unbind(target, entry.binding);
        entry.boundAt = undefined;
      }
    };
    this.unwanted.delete(entry);
    const next = (): Promise<void> | undefined =>
      entry.holders.size > 0 || entry.boundAt !== undefined ? this.run(apply) : undefined;
    entry.change = entry.change.then(next, next);
    return entry.change;
  }
}

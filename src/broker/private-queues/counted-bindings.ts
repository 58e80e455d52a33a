import { Problem } from '../../core/problem/problem.js';
import type { Binding } from '../declarations.js';
import type { BindingCall } from './binding-channels.js';

// Bindings are renewed because deleting an exchange removes them. If the exchange is declared again immediately, the
// gateway has no way to notice.
const RENEW_AFTER_MS = 30_000;
// A new holder reuses a bind call that is at most this old, so that a popular key is not bound once for each holder.
const REUSE_BIND_MS = 500;
const MAX_RENEWED_AT_ONCE = 100;

export interface Holder {
  /** Called when the broker refuses to renew a binding that it accepted earlier. */
  onRefused(problem: Problem): void;
}

interface Entry {
  readonly id: string;
  readonly binding: Binding;
  readonly holders: Set<Holder>;
  /** When the broker last confirmed the binding. Undefined while it is not bound. */
  boundAt?: number;
  /**
   * The latest bind or unbind call. Each call waits for the previous one, because an unbind on one channel could
   * otherwise overtake a bind on another.
   */
  change: Promise<void>;
  /** The bind call that the holders wait for. */
  bound: Promise<void>;
  requestedAt: number;
}

const RESOLVED = Promise.resolve();
const idOf = ({ routingKey, arguments: table }: Binding): string => JSON.stringify([routingKey, table]);

/** The reference-counted bindings of one queue to one exchange. A binding exists for as long as it has a holder. */
export class CountedBindings {
  /** Ordered by the time of the last confirmation, oldest first. */
  private readonly entries = new Map<string, Entry>();
  private readonly failedUnbinds = new Set<Entry>();

  constructor(
    private readonly queue: string,
    private readonly run: (operation: BindingCall) => Promise<void>,
    /** Called when a binding could not be renewed or removed. `renew` retries it later. */
    private readonly onFailure: (error: unknown) => void,
  ) {}

  /** Returns once the broker has the binding. The holder must call `release` later, even if this throws. */
  hold(binding: Binding, holder: Holder): Promise<void> {
    const id = idOf(binding);
    const entry = this.entries.get(id) ?? {
      id,
      binding,
      holders: new Set(),
      change: RESOLVED,
      bound: RESOLVED,
      requestedAt: 0,
    };
    this.entries.set(id, entry);
    const now = performance.now();
    if (entry.holders.add(holder).size === 1 || now - entry.requestedAt > REUSE_BIND_MS) {
      entry.requestedAt = now;
      entry.bound = this.reconcile(entry);
    }
    return entry.bound;
  }

  release(binding: Binding, holder: Holder): void {
    const entry = this.entries.get(idOf(binding));
    if (entry?.holders.delete(holder) && entry.holders.size === 0) void this.remove(entry);
  }

  /** Retries the unbinds that failed, and renews the bindings that were confirmed longest ago. */
  async renew(): Promise<void> {
    for (const entry of [...this.failedUnbinds]) if (this.failedUnbinds.has(entry)) await this.remove(entry);
    const before = performance.now() - RENEW_AFTER_MS;
    let renewed = 0;
    for (const entry of this.entries.values()) {
      if (entry.boundAt === undefined || entry.holders.size === 0) continue;
      if (entry.boundAt > before || ++renewed > MAX_RENEWED_AT_ONCE) return;
      await this.reconcile(entry).catch((error: unknown) => {
        const problem = Problem.from(error);
        if (problem.transient) this.onFailure(problem);
        else for (const holder of entry.holders) holder.onRefused(problem);
      });
    }
  }

  private async remove(entry: Entry): Promise<void> {
    this.failedUnbinds.delete(entry);
    const change = this.reconcile(entry);
    await change.catch(this.onFailure);
    if (entry.change !== change || entry.holders.size > 0) return;
    if (entry.boundAt === undefined) this.entries.delete(entry.id);
    else this.failedUnbinds.add(entry);
  }

  /**
   * Queues a call that binds if the entry has holders, and unbinds if it has none. The holders are checked when the
   * call runs, not when it is queued.
   */
  private reconcile(entry: Entry): Promise<void> {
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
    this.failedUnbinds.delete(entry);
    const next = (): Promise<void> | undefined =>
      entry.holders.size > 0 || entry.boundAt !== undefined ? this.run(apply) : undefined;
    entry.change = entry.change.then(next, next);
    return entry.change;
  }
}

const RESERVED_SHARE = 1 / 4;
// Within the reserve, a holder is refused once its usage reaches this share of what is still free.
const SHARE_OF_FREE = 1 / 3;

export interface Sharing {
  /** Whether there can be more than one holder. If not, a budget keeps no reserve. */
  readonly shared: boolean;
}

export const ALWAYS_SHARED: Sharing = { shared: true };

/**
 * A limit that several holders share. Any holder may use the first three quarters. The last quarter is reserved for
 * holders that use little, and each of them may use only a part of the remaining reserve.
 */
export class Budget {
  used = 0;
  /** The usage of each holder. A holder with no usage has no entry. */
  readonly holders = new Map<string, number>();
  /**
   * Like `used`, but each holder counts for at most `unreserved`. A holder can exceed that amount, because a size is
   * often known only after admission.
   */
  private counted = 0;
  private readonly unreserved: number;

  constructor(
    readonly limit: number,
    private readonly sharing: Sharing,
  ) {
    this.unreserved = Math.max(1, Math.floor(limit * (1 - RESERVED_SHARE)));
  }

  usedBy(holder: string): number {
    return this.holders.get(holder) ?? 0;
  }

  /** Returns how much more the holder may use. The result can be negative. */
  roomFor(holder: string): number {
    if (!this.sharing.shared) return this.limit - this.used;
    const free = this.limit - this.counted;
    return Math.max(this.unreserved - this.counted, Math.ceil(free * SHARE_OF_FREE) - this.usedBy(holder));
  }

  /**
   * Returns whether the holder may use an amount that cannot be split. A holder with no other usage may use all that is
   * free, because a large amount would otherwise never be admitted.
   * @param taken the part of the amount that is already counted for the holder
   */
  admits(holder: string, amount: number, taken = 0): boolean {
    if (amount - taken <= this.roomFor(holder)) return true;
    return this.sharing.shared && this.usedBy(holder) === taken && amount - taken <= this.limit - this.counted;
  }

  /** @param change negative to release an amount */
  add(holder: string, change: number): void {
    const before = this.usedBy(holder);
    const after = before + change;
    if (after === 0) this.holders.delete(holder);
    else this.holders.set(holder, after);
    this.used += change;
    this.counted += Math.min(after, this.unreserved) - Math.min(before, this.unreserved);
  }

  /** A sentence to add to a refusal when only the holder's share is exhausted. It is empty if the budget is full. */
  get reserveNote(): string {
    return this.sharing.shared && this.used < this.limit ? ' The remainder is reserved for callers that use less.' : '';
  }
}

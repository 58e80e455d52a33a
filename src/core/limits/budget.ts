const RESERVED_SHARE = 1 / 4;
// Inside the reserve, a holder stops when it has this share of what is still free.
const SHARE_OF_FREE = 1 / 3;

export interface Sharing {
  /** Whether more than one holder can ask. If not, no part of a budget is reserved. */
  readonly shared: boolean;
}

export const ALWAYS_SHARED: Sharing = { shared: true };

/**
 * A limit that several holders share. Anyone may use the first three quarters. The last quarter is reserved for holders
 * that use little, and each of them can take only a part of what is left of it.
 */
export class Budget {
  used = 0;
  /** What each holder uses. A holder that uses nothing has no entry. */
  readonly holders = new Map<string, number>();
  /** Like `used`, without what any holder uses beyond `unreserved`. A size is often known only after it was admitted. */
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

  /** How much more the holder may take. It can be negative. */
  roomFor(holder: string): number {
    if (!this.sharing.shared) return this.limit - this.used;
    const free = this.limit - this.counted;
    return Math.max(this.unreserved - this.counted, Math.ceil(free * SHARE_OF_FREE) - this.usedBy(holder));
  }

  /**
   * For an amount that cannot be split. A holder that has nothing else may take all that is free, since a large amount
   * would otherwise never be admitted.
   * @param taken the part of the amount that the holder has already
   */
  admits(holder: string, amount: number, taken = 0): boolean {
    if (amount - taken <= this.roomFor(holder)) return true;
    return this.sharing.shared && this.usedBy(holder) === taken && amount - taken <= this.limit - this.counted;
  }

  /** @param change is negative to give back */
  add(holder: string, change: number): void {
    const before = this.usedBy(holder);
    const after = before + change;
    if (after === 0) this.holders.delete(holder);
    else this.holders.set(holder, after);
    this.used += change;
    this.counted += Math.min(after, this.unreserved) - Math.min(before, this.unreserved);
  }

  /** A sentence for a refusal, if the budget is not full and the holder has used up only its own share. */
  get reserveNote(): string {
    return this.sharing.shared && this.used < this.limit ? ' What is left is reserved for callers that use less.' : '';
  }
}

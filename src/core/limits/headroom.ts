const EXTRA_SHARE = 1 / 4;
const LIGHT_SHARE = 1 / 8;

/**
 * A target that has just stalled can fill a budget before it is known to be slow. Targets that use little may then go
 * past the limit, by a quarter of it in all.
 */
export class Headroom {
  private readonly byTarget = new Map<string, number>();

  constructor(private readonly limit: number) {}

  /** For an amount that the budget has refused. */
  admits(target: string, amount: number): boolean {
    const light = this.limit * LIGHT_SHARE;
    if ((this.byTarget.get(target) ?? 0) + amount > light) return false;
    let [ofLight, ofHeavy] = [amount, 0];
    for (const used of this.byTarget.values()) {
      if (used > light) ofHeavy += used;
      else ofLight += used;
    }
    return ofHeavy > 0 && ofLight <= this.limit * EXTRA_SHARE;
  }

  /** Must be told of all that the budget is told of. */
  add(target: string, change: number): void {
    const used = (this.byTarget.get(target) ?? 0) + change;
    if (used === 0) this.byTarget.delete(target);
    else this.byTarget.set(target, used);
  }
}

const EXTRA_SHARE = 1 / 4;
const LIGHT_SHARE = 1 / 8;

/**
 * A target that has just stalled can fill a budget before the gateway detects that it is slow. Targets with little
 * usage may then exceed the limit, together by up to a quarter of it.
 */
export class Headroom {
  private readonly byTarget = new Map<string, number>();

  constructor(private readonly limit: number) {}

  /** Returns whether to admit an amount that the budget has refused. */
  admits(target: string, amount: number): boolean {
    const lightLimit = this.limit * LIGHT_SHARE;
    if ((this.byTarget.get(target) ?? 0) + amount > lightLimit) return false;
    let [lightUsage, heavyUsage] = [amount, 0];
    for (const used of this.byTarget.values()) {
      if (used > lightLimit) heavyUsage += used;
      else lightUsage += used;
    }
    return heavyUsage > 0 && lightUsage <= this.limit * EXTRA_SHARE;
  }

  /** Must be called for every change that is applied to the budget. */
  add(target: string, change: number): void {
    const used = (this.byTarget.get(target) ?? 0) + change;
    if (used === 0) this.byTarget.delete(target);
    else this.byTarget.set(target, used);
  }
}

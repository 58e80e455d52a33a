const SLOT_MS = 20;

/** Calls `onExpired` when an item expires, and never early. Items that expire in the same time slot share a timer. */
export class ExpiryWheel<Item extends { readonly expiresAt: number }> {
  private readonly slots = new Map<number, { items: Set<Item>; timer: NodeJS.Timeout }>();

  constructor(private readonly onExpired: (item: Item) => void) {}

  /** An item's `expiresAt` must not change while the item is on the wheel. */
  add(item: Item): void {
    const number = Math.ceil(item.expiresAt / SLOT_MS);
    let slot = this.slots.get(number);
    if (!slot) {
      slot = {
        items: new Set(),
        timer: setTimeout(() => this.expire(number), Math.max(1, number * SLOT_MS - Date.now() + 1)),
      };
      this.slots.set(number, slot);
    }
    slot.items.add(item);
  }

  delete(item: Item): void {
    const number = Math.ceil(item.expiresAt / SLOT_MS);
    const slot = this.slots.get(number);
    if (!slot?.items.delete(item) || slot.items.size > 0) return;
    clearTimeout(slot.timer);
    this.slots.delete(number);
  }

  private expire(number: number): void {
    const slot = this.slots.get(number);
    this.slots.delete(number);
    slot?.items.forEach((item) => this.onExpired(item));
  }
}

import { type Incoming, publishedTo } from '../../../core/message/amqp-message.js';
import { headersJson } from '../../../core/message/headers-json.js';
import { decoded } from '../../../core/message/read-fields.js';
import { HEADER_PREFIX } from '../../controls/controls.dto.js';

/**
 * Returns a message's key, or undefined if it has none. A number and its text are the same key, because publishers in
 * different languages often disagree about the type.
 */
export function keyOf(message: Incoming, orderBy: string): string | undefined {
  if (!orderBy.startsWith(HEADER_PREFIX)) return publishedTo(message).routingKey;
  const { headers = {} } = message.properties;
  const name = orderBy.slice(HEADER_PREFIX.length);
  const value = Object.hasOwn(headers, name) ? decoded(headers[name]) : undefined;
  if (value === undefined || value === null) return undefined;
  if (Buffer.isBuffer(value)) return value.toString();
  return typeof value === 'object' ? headersJson({ value: headers[name] }) : `${value as string | number}`;
}

export interface Place<Item> {
  readonly item: Item;
  readonly position: number;
  key?: string;
  /** Set while the item is not waiting for its turn. It still blocks the later items of its key. */
  taken: boolean;
}

/** A list of items in which only the first of each key is ready. An item with no key is always ready. */
export class KeyOrder<Item> {
  /** In order of arrival. */
  readonly places = new Set<Place<Item>>();
  private lines = new Map<string, Place<Item>[]>();
  /** Sorted by position. */
  private ready: Place<Item>[] = [];
  private added = 0;

  get readyCount(): number {
    return this.ready.length;
  }

  /** The ready item that arrived first. */
  get next(): Place<Item> | undefined {
    return this.ready[0];
  }

  add(item: Item, key: string | undefined): Place<Item> {
    const place = { item, key, position: this.added++, taken: false };
    this.places.add(place);
    this.enqueue(place);
    return place;
  }

  take(place: Place<Item>): void {
    place.taken = true;
    const index = this.readyIndexOf(place);
    if (this.ready[index] === place) this.ready.splice(index, 1);
  }

  putBack(place: Place<Item>): void {
    place.taken = false;
    this.offer(place);
  }

  remove(place: Place<Item>): void {
    this.take(place);
    const line = this.places.delete(place) && place.key !== undefined && this.lines.get(place.key);
    if (!line) return;
    line.splice(line.indexOf(place), 1);
    if (line[0]) this.offer(line[0]);
    else this.lines.delete(place.key as string);
  }

  changeKeys(keyOfItem: (item: Item) => string | undefined): void {
    this.lines = new Map();
    this.ready = [];
    for (const place of this.places) {
      place.key = keyOfItem(place.item);
      this.enqueue(place);
    }
  }

  private enqueue(place: Place<Item>): void {
    const { key } = place;
    if (key !== undefined && !this.lines.get(key)?.push(place)) this.lines.set(key, [place]);
    this.offer(place);
  }

  private offer(place: Place<Item>): void {
    if (place.taken || (place.key !== undefined && this.lines.get(place.key)?.[0] !== place)) return;
    const index = this.readyIndexOf(place);
    if (this.ready[index] !== place) this.ready.splice(index, 0, place);
  }

  /** Returns where the place is, or belongs, among the ready ones. */
  private readyIndexOf({ position }: Place<Item>): number {
    let [low, high] = [0, this.ready.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if ((this.ready[middle] as Place<Item>).position < position) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}

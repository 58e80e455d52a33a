import { QlobberDedup } from 'qlobber';
import type { Incoming } from '../../../core/message/amqp-message.js';
import { headerText, type Selection } from './selection.js';

// A routing key has at most 255 bytes, and therefore at most 256 words.
const MAX_WORDS = 256;

/**
 * Cuts a pattern after its first #. The trie tries every length for each #, which is slow when a pattern has two of
 * them and the key is long.
 */
const upToHash = (pattern: string): string => pattern.replace(/(^|\.)#\..*/s, '$1#');

const pairOf = (name: string, value: string): string => `${name.length} ${name}${value}`;

/**
 * Finds the few selections that may accept a message, so that the cost per message does not grow with the number of
 * users.
 */
export class SelectionIndex<Item extends { readonly selection: Selection }> {
  private readonly byKey = new QlobberDedup<Item>({
    max_words: MAX_WORDS,
    match_empty_levels: true,
  });
  /** The selections that match every routing key, and therefore differ only in their headers. */
  private readonly byHeader = new Map<string, Set<Item>>();

  add(item: Item): void {
    const pairs = this.pairsOf(item.selection);
    for (const pair of pairs) this.byHeader.set(pair, (this.byHeader.get(pair) ?? new Set<Item>()).add(item));
    if (pairs.length === 0) for (const pattern of item.selection.patterns) this.byKey.add(upToHash(pattern), item);
  }

  delete(item: Item): void {
    const pairs = this.pairsOf(item.selection);
    for (const pair of pairs) {
      const items = this.byHeader.get(pair);
      if (items?.delete(item) && items.size === 0) this.byHeader.delete(pair);
    }
    if (pairs.length === 0) for (const pattern of item.selection.patterns) this.byKey.remove(upToHash(pattern), item);
  }

  /** Returns every item that accepts the message, without duplicates. The result may include items that do not. */
  candidates({ fields, properties: { headers } }: Incoming): Iterable<Item> {
    const byKey = this.byKey.match(fields.routingKey);
    if (this.byHeader.size === 0 || !headers) return byKey;
    const found = new Set(byKey);
    for (const [name, value] of Object.entries(headers)) {
      const text = headerText(value);
      if (text !== undefined) this.byHeader.get(pairOf(name, text))?.forEach((item) => found.add(item));
    }
    return found;
  }

  private pairsOf({ patterns, headers }: Selection): string[] {
    return patterns.includes('#') ? headers.map(([name, value]) => pairOf(name, value)) : [];
  }
}

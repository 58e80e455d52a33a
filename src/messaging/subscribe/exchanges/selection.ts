import type { Binding } from '../../../broker/declarations.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import { topicMatches } from '../../../core/message/topic-pattern.js';

/** How a header reads in a query, if a query can match it at all. */
export function headerText(value: unknown): string | undefined {
  const matchable = typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
  return matchable ? String(value) : undefined;
}

/** Which of an exchange's messages a client wants. */
export class Selection {
  /** The same for selections that are the same. */
  readonly id: string;
  readonly patterns: string[];
  readonly headers: [string, string][];

  constructor(
    readonly exchange: string,
    patterns: readonly string[],
    headers: Record<string, string>,
    private readonly match: 'all' | 'any',
  ) {
    this.patterns = [...new Set(patterns)].sort();
    this.headers = Object.entries(headers).sort(([a], [b]) => (a < b ? -1 : 1));
    this.id = JSON.stringify([exchange, this.patterns, this.headers, this.headers.length > 1 && match]);
  }

  /** On a direct exchange # is an ordinary key, so there it stands for the empty one, which a publisher gets by default. */
  get wantsEmptyKey(): boolean {
    return this.patterns.includes('#') || this.patterns.includes('');
  }

  get hasWildcards(): boolean {
    return this.patterns.some((pattern) => /(^|\.)[*#](\.|$)/.test(pattern));
  }

  /**
   * One queue holds them all, so a message that several match still comes once.
   * @param avoidEmptyKey for a topic exchange, on which # is the only other pattern that matches the empty key
   */
  bindings(avoidEmptyKey: boolean): Binding[] {
    const keys = new Set(this.patterns.filter((pattern) => pattern !== ''));
    if (this.wantsEmptyKey) keys.add(avoidEmptyKey ? '#' : '');
    // A query has only text. The broker would not match "5" to 5, and it skips names that begin "x-".
    const brokerCan = this.headers.every(
      ([name, value]) => !name.startsWith('x-') && !/^(true|false|-?\d.*)$/.test(value),
    );
    const table =
      brokerCan && this.headers.length > 0 ? { ...Object.fromEntries(this.headers), 'x-match': this.match } : undefined;
    return [...keys].map((routingKey) => ({ source: this.exchange, routingKey, arguments: table }));
  }

  /**
   * Every message is checked: the queue has others' bindings too, each type of exchange ignores part of a binding, and
   * scopes rest on the keys.
   */
  accepts({ fields: { routingKey }, properties }: Incoming, onDirectExchange: boolean): boolean {
    const keyFits = onDirectExchange
      ? this.patterns.includes(routingKey) || (routingKey === '' && this.wantsEmptyKey)
      : this.patterns.some((pattern) => pattern === routingKey || topicMatches(pattern, routingKey));
    if (!keyFits || this.headers.length === 0) return keyFits;
    const holds = ([name, wanted]: [string, string]): boolean => headerText(properties.headers?.[name]) === wanted;
    return this.match === 'any' ? this.headers.some(holds) : this.headers.every(holds);
  }
}

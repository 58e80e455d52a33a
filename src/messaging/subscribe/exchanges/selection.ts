import type { Binding } from '../../../broker/declarations.js';
import type { Incoming } from '../../../core/message/amqp-message.js';
import { decoded } from '../../../core/message/read-fields.js';
import { topicMatches } from '../../../core/message/topic-pattern.js';

/** Returns a header value as it is written in a query string, or undefined if no query can match it. */
export function headerText(field: unknown): string | undefined {
  const value = decoded(field);
  return typeof value === 'object' || value === undefined
    ? undefined
    : (value as string | number | bigint | boolean).toString();
}

/** Which of an exchange's messages a client wants. */
export class Selection {
  /** Equal selections have the same id. */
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

  /**
   * On a direct exchange, # is an ordinary key. The gateway makes it also match the empty key there, because that is a
   * publisher's default.
   */
  get wantsEmptyKey(): boolean {
    return this.patterns.includes('#') || this.patterns.includes('');
  }

  get hasWildcards(): boolean {
    return this.patterns.some((pattern) => /(^|\.)[*#](\.|$)/.test(pattern));
  }

  /**
   * Returns the bindings for this selection. They are all on one queue, so a message that matches several arrives once.
   * @param avoidEmptyKey binds # in place of the empty key. On a topic exchange, no other pattern matches that key.
   */
  bindings(avoidEmptyKey: boolean): Binding[] {
    const keys = new Set(this.patterns.filter((pattern) => pattern !== ''));
    if (this.wantsEmptyKey) keys.add(avoidEmptyKey ? '#' : '');
    // The broker cannot match every header. Query values are text, and the broker would not match "5" to 5. It also
    // ignores names that start with "x-".
    const brokerCanMatch = this.headers.every(
      ([name, value]) => !name.startsWith('x-') && !/^(true|false|-?\d.*)$/.test(value),
    );
    const table =
      brokerCanMatch && this.headers.length > 0
        ? { ...Object.fromEntries(this.headers), 'x-match': this.match }
        : undefined;
    return [...keys].map((routingKey) => ({ source: this.exchange, routingKey, arguments: table }));
  }

  /**
   * Every message must pass this check, for three reasons. The queue also has the bindings of other selections, each
   * exchange type ignores part of a binding, and scopes are enforced by routing key.
   */
  accepts({ fields: { routingKey }, properties }: Incoming, onDirectExchange: boolean): boolean {
    const keyMatches = onDirectExchange
      ? this.patterns.includes(routingKey) || (routingKey === '' && this.wantsEmptyKey)
      : this.patterns.some((pattern) => pattern === routingKey || topicMatches(pattern, routingKey));
    if (!keyMatches || this.headers.length === 0) return keyMatches;
    const headerMatches = ([name, wanted]: [string, string]): boolean =>
      headerText(properties.headers?.[name]) === wanted;
    return this.match === 'any' ? this.headers.some(headerMatches) : this.headers.every(headerMatches);
  }
}

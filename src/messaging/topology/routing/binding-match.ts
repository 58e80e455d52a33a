import { isDeepStrictEqual } from 'node:util';
import { topicMatches } from '../../../core/message/topic-pattern.js';

type Values = Record<string, unknown>;

interface Routable {
  routingKey: string;
  headers?: Values;
}

type Matcher = (binding: { routingKey: string; arguments: Values }, message: Routable) => boolean;

function headersMatch(wanted: Values, headers: Values = {}): boolean {
  const { 'x-match': mode = 'all', ...rest } = wanted;
  const conditions = Object.entries(rest).filter(
    ([name]) => String(mode).endsWith('-with-x') || !name.startsWith('x-'),
  );
  // A condition with no value matches any message that has the header.
  const holds = ([name, value]: [string, unknown]): boolean =>
    Object.hasOwn(headers, name) &&
    (value === null || value === 'undefined' || isDeepStrictEqual(headers[name], value));
  return String(mode).startsWith('any') ? conditions.some(holds) : conditions.every(holds);
}

/** Whether a binding routes a message, for each of the broker's built-in exchange types. */
export const MATCHERS = new Map<string, Matcher>([
  ['direct', (binding, { routingKey }) => binding.routingKey === routingKey],
  ['fanout', () => true],
  ['topic', (binding, { routingKey }) => topicMatches(binding.routingKey, routingKey)],
  ['headers', (binding, { headers }) => headersMatch(binding.arguments, headers)],
]);

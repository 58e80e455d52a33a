import { isRFC3339 } from 'class-validator';
import { smallValue, visitMembers } from '../../core/input/json-walker.js';
import type { Steps } from '../../core/input/steps.js';
import type { Table } from '../../core/message/amqp-message.js';
import { checkHeaders } from '../../core/message/field-table.js';
import { checkShortText, type Target } from '../../core/message/names.js';
import { type FieldError, Problem } from '../../core/problem/problem.js';
import type { MessageOptions } from './message.dto.js';

/** The CloudEvents AMQP binding allows two header prefixes, and prefers this one. */
const HEADER_PREFIX = 'cloudEvents_';
const REQUIRED = ['specversion', 'id', 'source', 'type'];
const MAX_ATTRIBUTES = 200;
const URI_REFERENCE = /^(?:[\w\-.~:/?#[\]@!$&'()*+,;=]|%[\da-f]{2})+$/i;

export type Attributes = Map<string, unknown>;

const notEmpty = (text: string): string | undefined => (text === '' ? 'must not be empty' : undefined);

const TEXT_CHECKS = new Map<string, (text: string) => string | undefined>([
  ['specversion', (text) => (text === '1.0' ? undefined : 'must be "1.0"')],
  ['source', (text) => (URI_REFERENCE.test(text) ? undefined : 'must be a URI or a path, such as /orders')],
  ['dataschema', (text) => (URL.canParse(text) ? undefined : 'must be an absolute URI')],
  ['time', (text) => (isRFC3339(text) ? undefined : 'must be an RFC 3339 time, such as 2026-01-31T12:00:00Z')],
  ...['id', 'type', 'subject', 'datacontenttype'].map((name) => [name, notEmpty] as const),
]);

function checkAttribute(name: string, value: unknown): string | undefined {
  if (!/^[a-z\d]{1,200}$/.test(name)) return 'is not a valid attribute name: use lower-case letters and digits';
  if (typeof value === 'string')
    return /\p{Cc}/u.test(value) ? 'must not contain a control character' : TEXT_CHECKS.get(name)?.(value);
  if (TEXT_CHECKS.has(name)) return 'must be a short string';
  const isValid = typeof value === 'boolean' || (typeof value === 'number' && value === (value | 0));
  return isValid ? undefined : 'must be a short string, a boolean or a 32-bit integer';
}

/** Reads the attributes of an event in the JSON format. The event's data is only checked to be valid JSON. */
export function* structuredAttributes(bytes: Buffer): Steps<Attributes> {
  const attributes: Attributes = new Map();
  const data = new Set<string>();
  const isObject = yield* visitMembers(bytes, (name, source) => {
    if (source.length === 4 && source.toString() === 'null') return;
    if (name === 'data' || name === 'data_base64') data.add(name);
    else attributes.set(name, smallValue(source));
    if (attributes.size > MAX_ATTRIBUTES) throw Problem.invalid('the event', `has over ${MAX_ATTRIBUTES} attributes`);
  });
  if (!isObject) throw Problem.invalid('the event', 'must be a JSON object, in UTF-8 with no byte-order mark');
  if (data.size > 1) throw Problem.invalid('data', 'or data_base64 may be set, and not both');
  return attributes;
}

/**
 * Validates an event's attributes, and returns the publish options with those attributes added.
 * @param prefix the prefix of each attribute's name in the request, which error messages include
 */
export function withEvent(
  target: Target,
  options: MessageOptions,
  attributes: Attributes,
  prefix: string,
): MessageOptions {
  const errors: FieldError[] = [];
  const addError = (name: string, message: string | undefined): void => {
    if (message) errors.push({ field: prefix + name.slice(0, 100), message });
  };
  const headers: Table = { ...options.headers };
  for (const name of REQUIRED) if (!attributes.has(name)) addError(name, 'is required');
  for (const [name, value] of attributes) {
    addError(name, checkAttribute(name, value));
    if (name !== 'datacontenttype') headers[HEADER_PREFIX + name] = value;
  }
  if (errors.length > 0) throw Problem.ofFields(errors.slice(0, 20));
  const orAttribute = (given: string | undefined, name: string): string => {
    const value = given ?? String(attributes.get(name));
    addError(name, checkShortText(value));
    return value;
  };
  const routingKey = target.kind === 'queue' ? options.routingKey : orAttribute(options.routingKey, 'type');
  const messageId = orAttribute(options.messageId, 'id');
  const headersError = checkHeaders(headers);
  if (headersError) errors.push({ field: 'the attributes', message: headersError });
  if (errors.length > 0) throw Problem.ofFields(errors);
  return { ...options, routingKey, messageId, headers };
}

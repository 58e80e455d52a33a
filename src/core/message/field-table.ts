import { isRecord } from '../input/parse-json.js';
import { quote } from '../problem/problem.js';
import { OWN_HEADER_PREFIX, type Table } from './amqp-message.js';
import { checkConvertibleHeaders } from './conversion.js';
import { checkShortText } from './names.js';
import { decoded, EncodedField } from './read-fields.js';

export const MAX_DEPTH = 64;
// Many clients, including earlier releases of the gateway, encode a table in a 64 KiB buffer. The remainder is for the
// properties and for the headers that retries and delays add.
const MAX_HEADER_BYTES = 60_000;
// A declaration must fit in one frame, and a broker's frame limit can be as low as 4,096 bytes.
const MAX_ARGUMENT_BYTES = 3000;
// The memory that a decoded value uses in addition to its content.
const VALUE_OVERHEAD_BYTES = 64;
const BROKER_HEADERS = new Set(['CC', 'BCC', 'x-death']);

/** Returns an upper bound for the table's encoded size. */
export function tableBytes(table: Table): number {
  return measure(table, 0);
}

/** Estimates the memory that the decoded table uses. */
export function tableMemory(table: Table): number {
  return measure(table, VALUE_OVERHEAD_BYTES);
}

/** Avoids recursion, because the JSON in a request can be nested to any depth. */
function measure(table: Table, bytesPerValue: number): number {
  let bytes = 0;
  const pending: unknown[] = [table];
  while (pending.length > 0) {
    const value = pending.pop();
    bytes += bytesPerValue;
    if (typeof value === 'string') bytes += 5 + Buffer.byteLength(value);
    else if (value instanceof EncodedField) bytes += value.bytes.length;
    else if (typeof value !== 'object' || value === null) bytes += 9;
    else {
      bytes += 5;
      if (Array.isArray(value)) for (const item of value) pending.push(item);
      else {
        for (const key of Object.keys(value)) {
          bytes += 1 + Buffer.byteLength(key);
          pending.push((value as Table)[key]);
        }
      }
    }
  }
  return bytes;
}

function checkValue(value: unknown, depth: number): string | undefined {
  if (typeof value === 'string') return value.isWellFormed() ? undefined : 'contains an unpaired surrogate';
  if (typeof value === 'bigint')
    return value === BigInt.asIntN(64, value)
      ? undefined
      : 'contains an integer that does not fit in 64 signed bits: send it as a string';
  if (typeof value === 'number') {
    const rounded =
      !Number.isFinite(value) || (Math.abs(value) > Number.MAX_SAFE_INTEGER && Math.abs(value) <= 2 ** 64);
    return rounded ? 'contains a number too large to keep exactly (above 2^53): send it as a string' : undefined;
  }
  if (typeof value !== 'object' || value === null) return undefined;
  if (depth > MAX_DEPTH) return `must not nest deeper than ${MAX_DEPTH} levels`;
  for (const [key, item] of Object.entries(value)) {
    if (checkShortText(key) || !key.isWellFormed())
      return `has the key ${quote(key)}, which is not valid UTF-8 of at most 255 bytes`;
    const error = checkValue(item, depth + 1);
    if (error) return error;
  }
  return undefined;
}

function checkTable(value: unknown, maxBytes: number): string | undefined {
  if (!isRecord(value)) return 'must be an object';
  const bytes = tableBytes(value);
  if (bytes > maxBytes) {
    // Report deep nesting in preference to size, because it is the more likely mistake and the more useful message.
    const error = bytes < 1_000_000 ? checkValue(value, 0) : undefined;
    return error ?? `must fit one AMQP frame: ${bytes} bytes is over the limit of ${maxBytes}`;
  }
  return checkValue(value, 0);
}

export function checkArguments(value: unknown): string | undefined {
  return checkTable(value, MAX_ARGUMENT_BYTES);
}

export function checkHeaders(value: unknown): string | undefined {
  const error = checkTable(value, MAX_HEADER_BYTES);
  if (error) return error;
  const reserved = Object.keys(value as Table).find(
    (name) => BROKER_HEADERS.has(name) || name.toLowerCase().startsWith(OWN_HEADER_PREFIX),
  );
  if (!reserved) return checkConvertibleHeaders(value as Table);
  return `must not contain ${quote(reserved)}: CC, BCC, x-death and x-hopgate-* are reserved for the broker and the gateway`;
}

/** Tags a table explicitly if it has a key named `!`, which amqplib would otherwise read as a type tag. */
export function nestTable(table: Table): Table {
  return Object.hasOwn(table, '!') ? { '!': 'table', value: table } : table;
}

/** Returns a field's table, or undefined if the field has another type. */
export function tableIn(field: unknown): Table | undefined {
  if (isRecord(field) && field['!'] === 'table') return field.value as Table;
  const value = decoded(field);
  return isRecord(value) && Object.getPrototypeOf(value) === Object.prototype ? value : undefined;
}

/** Returns a field's items, or none if the field is not an array. */
export function itemsIn(field: unknown): unknown[] {
  const value = decoded(field);
  return Array.isArray(value) ? value : [];
}

function toField(value: unknown, onlyLongs: boolean): unknown {
  // The digits are a string, so that the table can be sent to another replica as JSON.
  if (typeof value === 'bigint' || (onlyLongs && Number.isSafeInteger(value)))
    return { '!': 'long', value: String(value) };
  if (Array.isArray(value)) return value.map((item) => toField(item, onlyLongs));
  return isRecord(value) ? nestTable(toTable(value, onlyLongs)) : value;
}

/**
 * Converts JSON to a field table. The JSON must have passed `checkHeaders` or `checkArguments`.
 * @param onlyLongs whether every integer gets 64 bits. Otherwise each gets the smallest type that holds it.
 */
export function toTable(json: Record<string, unknown>, onlyLongs = false): Table {
  return Object.fromEntries(Object.entries(json).map(([name, value]) => [name, toField(value, onlyLongs)]));
}

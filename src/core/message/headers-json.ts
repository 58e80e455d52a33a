import { COPY_HEADERS, OWN_HEADER_PREFIX, type Table } from './amqp-message.js';
import { MAX_DEPTH } from './field-table.js';
import { decoded, Timestamp } from './read-fields.js';
import { readable } from './short-text.js';

/** Formats an AMQP timestamp as RFC 3339. AMQP specifies seconds, but many clients send milliseconds. */
export function timeOf(stamp: number | bigint): string | undefined {
  const ms = Number(stamp) * (stamp < 1e11 ? 1000 : 1);
  return ms < 253_402_300_800_000 ? new Date(ms).toISOString() : undefined;
}

function fieldJson(field: unknown, depth: number, rawTimes: boolean): string {
  const value = decoded(field);
  if (typeof value === 'bigint') return String(value);
  if (typeof value === 'number' && !Number.isFinite(value)) return `"${value}"`;
  if (typeof value !== 'object' || value === null) return JSON.stringify(value);
  if (Buffer.isBuffer(value)) return `"${value.toString('base64')}"`;
  if (value instanceof Timestamp) {
    const time = rawTimes ? undefined : timeOf(value.stamp);
    return time === undefined ? String(value.stamp) : `"${time}"`;
  }
  if (depth > MAX_DEPTH) return `"(nested deeper than ${MAX_DEPTH} levels)"`;
  return Array.isArray(value)
    ? `[${value.map((item) => fieldJson(item, depth + 1, rawTimes)).join()}]`
    : tableJson(Object.entries(value), depth + 1, rawTimes);
}

function tableJson(entries: [string, unknown][], depth: number, rawTimes: boolean): string {
  const members = entries.map(
    ([name, value]) => `${JSON.stringify(readable(name))}:${fieldJson(value, depth, rawTimes)}`,
  );
  return `{${members.join()}}`;
}

/**
 * Converts headers from any AMQP client to JSON text, and omits the gateway's own headers. A 64-bit integer keeps all
 * its digits.
 */
export function headersJson(headers: Table, rawTimes = false): string {
  const visible = Object.entries(headers).filter(([name]) => !name.startsWith(OWN_HEADER_PREFIX));
  if (headers[COPY_HEADERS.cc] !== undefined && headers.CC === undefined)
    visible.push(['CC', headers[COPY_HEADERS.cc]]);
  return tableJson(visible, 1, rawTimes);
}

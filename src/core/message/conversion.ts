/*
 * A stream stores its messages as AMQP 1.0. If converting one fails, the broker closes the connection of its publisher,
 * or of every reader who comes to it. Any exchange may have a stream behind it, so these hold for every message.
 */
import { quote } from '../problem/problem.js';
import type { Properties, Table } from './amqp-message.js';

const FILTER_HEADER = 'x-stream-filter-value';
const MAX_FILTER_BYTES = 4096;
// A stream keeps properties under x-basic-*, and takes x-amqp-1.0-* for parts of a message that are already encoded.
const ENCODED_HEADER = /^x-(basic|amqp-1\.0)-/i;

export function checkConvertibleType(type: string | undefined): string | undefined {
  return type === 'amqp-1.0'
    ? 'must not be "amqp-1.0": the broker would take the body for encoded AMQP 1.0'
    : undefined;
}

export function checkConvertibleHeaders(headers: Table): string | undefined {
  const encoded = Object.keys(headers).find((name) => ENCODED_HEADER.test(name));
  if (encoded) return `must not hold ${quote(encoded)}: x-basic-* and x-amqp-1.0-* belong to the broker`;
  const filter = headers[FILTER_HEADER];
  if (filter === undefined) return undefined;
  const isText = typeof filter === 'string' && !filter.includes('\0') && Buffer.byteLength(filter) <= MAX_FILTER_BYTES;
  return isText ? undefined : `must give ${FILTER_HEADER} as a string of up to 4,096 bytes, with no NUL in it`;
}

export function failsStreamConversion({ type, headers }: Properties): boolean {
  return (checkConvertibleType(type) ?? (headers && checkConvertibleHeaders(headers))) !== undefined;
}

/*
 * A stream stores its messages as AMQP 1.0. If the broker fails to convert a message, it closes the connection of the
 * publisher, or of every consumer that reaches the message. Any exchange may route to a stream, so these checks apply
 * to every message.
 */
import { quote } from '../problem/problem.js';
import type { Properties, Table } from './amqp-message.js';

const FILTER_HEADER = 'x-stream-filter-value';
const MAX_FILTER_BYTES = 4096;
// A stream stores properties under x-basic-*, and treats x-amqp-1.0-* as message sections that are already encoded.
const ENCODED_HEADER = /^x-(basic|amqp-1\.0)-/i;

export function checkConvertibleType(type: string | undefined): string | undefined {
  return type === 'amqp-1.0'
    ? 'must not be "amqp-1.0": the broker would treat the body as encoded AMQP 1.0'
    : undefined;
}

export function checkConvertibleHeaders(headers: Table): string | undefined {
  const encoded = Object.keys(headers).find((name) => ENCODED_HEADER.test(name));
  if (encoded) return `must not contain ${quote(encoded)}: x-basic-* and x-amqp-1.0-* are reserved for the broker`;
  const filter = headers[FILTER_HEADER];
  if (filter === undefined) return undefined;
  const isText = typeof filter === 'string' && !filter.includes('\0') && Buffer.byteLength(filter) <= MAX_FILTER_BYTES;
  return isText ? undefined : `must set ${FILTER_HEADER} to a string of up to 4,096 bytes without NUL`;
}

export function failsStreamConversion({ type, headers }: Properties): boolean {
  return (checkConvertibleType(type) ?? (headers && checkConvertibleHeaders(headers))) !== undefined;
}

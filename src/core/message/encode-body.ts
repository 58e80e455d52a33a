import { BACKSLASH, QUOTE } from '../input/json-scanner.js';
import { STEP_BYTES, type Steps } from '../input/steps.js';
import { Problem } from '../problem/problem.js';

export const ENCODINGS = ['json', 'text', 'base64'] as const;
export type Encoding = (typeof ENCODINGS)[number];

const CONTENT_TYPES: Record<Encoding, string> = {
  json: 'application/json',
  text: 'text/plain; charset=utf-8',
  base64: 'application/octet-stream',
};

export interface Payload {
  content: Buffer;
  contentType: string;
}

const NOT_BASE64 = 'is not valid base64 (A-Z, a-z, 0-9, + and /, with optional padding)';
const UNPAIRED_SURROGATE = 'contains an unpaired surrogate, which UTF-8 cannot encode';

/** Node's decoder skips invalid characters, so the text is validated by encoding the result again. */
export function decodeBase64(text: string, field: string): Buffer {
  const unwrapped = text.replace(/\r?\n/g, '');
  const bytes = Buffer.from(unwrapped, 'base64');
  const canonical = bytes.toString('base64');
  if (unwrapped === canonical || unwrapped === canonical.replace(/==?$/, '')) return bytes;
  throw Problem.invalid(field, NOT_BASE64);
}

const isHighSurrogate = (source: Buffer, escape: number): boolean =>
  ((source[escape + 2] ?? 0) | 0x20) === 0x64 && /[89ab]/i.test(String.fromCharCode(source[escape + 3] ?? 0));

/** Returns an offset about `STEP_BYTES` after `start` that splits no escape, character or surrogate pair. */
function safeEnd(source: Buffer, start: number): number {
  let at = start;
  let inPair = false;
  while (at < source.length) {
    const byte = source[at] as number;
    if (at - start >= STEP_BYTES && !inPair && (byte & 0xc0) !== 0x80) break;
    const isUnicodeEscape = byte === BACKSLASH && source[at + 1] === 0x75;
    inPair = isUnicodeEscape && !inPair && isHighSurrogate(source, at);
    at += isUnicodeEscape ? 6 : byte === BACKSLASH ? 2 : 1;
  }
  return at;
}

/** @param source the bytes between the quotes of a valid JSON string */
function* unescape(source: Buffer, field: string): Steps<Buffer> {
  if (!source.includes(BACKSLASH)) return source;
  const result = Buffer.allocUnsafe(source.length);
  let length = 0;
  for (let start = 0; start < source.length;) {
    const end = safeEnd(source, start);
    const text = JSON.parse(`"${source.toString('utf8', start, end)}"`) as string;
    if (!text.isWellFormed()) throw Problem.invalid(field, UNPAIRED_SURROGATE);
    length += result.write(text, length);
    start = end;
    yield;
  }
  return result.subarray(0, length);
}

function* fromBase64(source: Buffer, field: string): Steps<Buffer> {
  const result = Buffer.allocUnsafe(Math.ceil((source.length * 3) / 4));
  let length = 0;
  let rest = '';
  for (let at = 0; at < source.length; at += STEP_BYTES) {
    const text = (rest + source.toString('latin1', at, at + STEP_BYTES)).replace(/\r?\n/g, '');
    // Decode whole groups of four, but hold back the last group, because only the final group may have padding.
    const groups = text.slice(0, Math.max(0, text.length - (text.length % 4) - 4));
    if (groups.includes('=')) throw Problem.invalid(field, NOT_BASE64);
    length += decodeBase64(groups, field).copy(result, length);
    rest = text.slice(groups.length);
    yield;
  }
  return result.subarray(0, length + decodeBase64(rest, field).copy(result, length));
}

/** Turns the valid JSON source of a message's body into the bytes to publish. */
export function* encodeBody(source: Buffer, declared: Encoding | undefined, field: string): Steps<Payload> {
  const isString = source[0] === QUOTE;
  const encoding = declared ?? (isString ? 'text' : 'json');
  const contentType = CONTENT_TYPES[encoding];
  if (encoding === 'json') return { content: source, contentType };
  if (!isString) throw Problem.invalid(field, `must be a string when encoding is ${encoding}`);
  const text = yield* unescape(source.subarray(1, -1), field);
  return { content: encoding === 'text' ? text : yield* fromBase64(text, field), contentType };
}

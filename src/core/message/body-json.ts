import { isUtf8 } from 'node:buffer';
import { BACKSLASH, isJson, QUOTE } from '../input/json-scanner.js';
import { runAtOnce, STEP_BYTES, type Steps, utf8Pieces } from '../input/steps.js';
import type { Incoming } from './amqp-message.js';
import type { Encoding } from './encode-body.js';

const JSON_TYPE = /^\s*[\w.+-]+\/([\w.+-]+\+)?json\s*(;|$)/i;
const COMPRESSION = /zip|deflate|compress|zlib|zstd|snappy|lz|xz|\bbr(otli)?\b/i;
// Past this, a JavaScript client may be unable to hold the escaped text.
const MAX_TEXT_BYTES = 64 * 1024 * 1024;
const QUOTE_MARK = Buffer.from('"');
// JSON may hold these as they are, but readers such as Python's splitlines end a line at each.
const OTHER_LINE_BREAKS = /[\u0085\u2028\u2029]/g;
const OTHER_LINE_BREAK_BYTES = [...'\u0085\u2028\u2029'].map((mark) => Buffer.from(mark));

/** In valid JSON they can only be inside strings, where an escape means the same. */
export function escapeLineBreaks(json: string): string {
  return json.replace(OTHER_LINE_BREAKS, (mark) => `\\u${mark.charCodeAt(0).toString(16).padStart(4, '0')}`);
}

function escapeLineBreaksIn(piece: Buffer): Buffer {
  const hasOne = OTHER_LINE_BREAK_BYTES.some((mark) => piece.includes(mark));
  return hasOne ? Buffer.from(escapeLineBreaks(piece.toString())) : piece;
}

/** The best encoding that a body might have, before it is read. */
function hopedEncoding(
  { content, properties: { contentType, contentEncoding } }: Incoming,
  exactBytes: boolean,
): Encoding {
  const compressed = contentEncoding !== undefined && COMPRESSION.test(contentEncoding);
  if (exactBytes || compressed || content.length > MAX_TEXT_BYTES || !isUtf8(content)) return 'base64';
  return contentType !== undefined && JSON_TYPE.test(contentType) ? 'json' : 'text';
}

const opening = (encoding: Encoding): string => `"encoding":"${encoding}","body":`;

/** A delivery's `encoding` and `body` members. JSON is spliced in as text, which keeps its numbers' spelling. */
export function bodyMembers(message: Incoming, exactBytes: boolean): string {
  const { content } = message;
  const hoped = hopedEncoding(message, exactBytes);
  if (hoped === 'base64') return `${opening(hoped)}"${content.toString('base64')}"`;
  // In valid JSON a line break is only ever white space, and an event's data must be one line.
  if (hoped === 'json' && runAtOnce(isJson(content)))
    return opening(hoped) + content.toString().replace(/[\r\n]/g, ' ');
  return opening('text') + JSON.stringify(content.toString());
}

/** The same in steps, for a large body. Text that escaping would more than double comes as base64. */
export function* largeBodyMembers(message: Incoming, exactBytes: boolean): Steps<Buffer[]> {
  const { content } = message;
  const hoped = hopedEncoding(message, exactBytes);
  if (hoped === 'json' && (yield* isJson(content)))
    return [
      Buffer.from(opening(hoped)),
      ...(yield* convert(utf8Pieces(content), (piece) => escapeLineBreaksIn(onOneLine(piece)))),
    ];
  const { encoding, pieces } = yield* quotedBody(content, hoped !== 'base64');
  return [Buffer.from(opening(encoding)), ...pieces];
}

/** @param mayBeText only for bytes that are UTF-8 */
export function* quotedBody(content: Buffer, mayBeText: boolean): Steps<{ encoding: Encoding; pieces: Buffer[] }> {
  const added = mayBeText && content.length <= MAX_TEXT_BYTES ? yield* addedByEscapes(content) : Infinity;
  if (added > content.length) return quoted('base64', yield* convert(base64Pieces(content), asBase64));
  return quoted('text', added === 0 ? [content] : yield* convert(utf8Pieces(content), escaped));
}

const quoted = (encoding: Encoding, inside: Buffer[]): { encoding: Encoding; pieces: Buffer[] } => ({
  encoding,
  pieces: [QUOTE_MARK, ...inside, QUOTE_MARK],
});
const asBase64 = (piece: Buffer): Buffer => Buffer.from(piece.toString('base64'), 'latin1');
const escaped = (piece: Buffer): Buffer =>
  Buffer.from(escapeLineBreaks(JSON.stringify(piece.toString()))).subarray(1, -1);

function* convert(pieces: Iterable<Buffer>, change: (piece: Buffer) => Buffer): Steps<Buffer[]> {
  const changed: Buffer[] = [];
  for (const piece of pieces) {
    changed.push(change(piece));
    yield;
  }
  return changed;
}

function* base64Pieces(bytes: Buffer): Generator<Buffer> {
  for (let at = 0; at < bytes.length; at += STEP_BYTES) yield bytes.subarray(at, at + STEP_BYTES);
}

function onOneLine(piece: Buffer): Buffer {
  if (!piece.includes(0x0a) && !piece.includes(0x0d)) return piece;
  const copy = Buffer.from(piece);
  for (let at = 0; at < copy.length; at++) if (copy[at] === 0x0a || copy[at] === 0x0d) copy[at] = 0x20;
  return copy;
}

function* addedByEscapes(bytes: Buffer): Steps<number> {
  let added = 0;
  for (const piece of utf8Pieces(bytes)) {
    for (let at = 0; at < piece.length; at++) {
      const byte = piece[at] as number;
      if (byte === QUOTE || byte === BACKSLASH || byte === 0x0a || byte === 0x0d || byte === 0x09) added++;
      else if (byte < 0x20) added += 5;
    }
    added += escapeLineBreaksIn(piece).length - piece.length;
    yield;
  }
  return added;
}

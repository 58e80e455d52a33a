import { isAscii, isUtf8 } from 'node:buffer';
import { Problem, quote } from '../problem/problem.js';
import { runAtOnce, STEP_BYTES, type Steps, utf8Pieces } from './steps.js';

/** Detects the charset from a byte-order mark, or from the zero byte of a first ASCII character in UTF-16. */
function detectCharset(bytes: Buffer): string | undefined {
  const [first, second, third] = bytes;
  if (first === 0xef && second === 0xbb && third === 0xbf) return 'utf-8';
  if (second === undefined) return undefined;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}

export function countLines(bytes: Buffer): number {
  let lines = 0;
  for (let at = 0; at < bytes.length; at++)
    if (bytes[at] === 0x0a || (bytes[at] === 0x0d && bytes[at + 1] !== 0x0a)) lines++;
  return lines;
}

function* firstInvalidLine(bytes: Buffer): Steps<number> {
  let line = 1;
  for (const piece of utf8Pieces(bytes)) {
    if (!isUtf8(piece)) {
      const reencoded = Buffer.from(piece.toString());
      const invalidAt = piece.findIndex((byte, at) => byte !== reencoded[at]);
      return line + countLines(piece.subarray(0, invalidAt));
    }
    line += countLines(piece);
    yield;
  }
  return line;
}

function* transcode(bytes: Buffer, charset: string): Steps<Buffer> {
  const decoder = new TextDecoder(charset, { fatal: true });
  const result = Buffer.allocUnsafe(3 * bytes.length);
  let length = 0;
  // Streaming also avoids a shortcut in some Node releases that decodes Windows-1252 as Latin-1.
  for (let at = 0; at < bytes.length; at += STEP_BYTES) {
    length += result.write(decoder.decode(bytes.subarray(at, at + STEP_BYTES), { stream: true }), length);
    yield;
  }
  length += result.write(decoder.decode(), length);
  return result.subarray(0, length);
}

/**
 * Converts a request body or a file to UTF-8 with no byte-order mark. Invalid bytes cause an error, and are never
 * replaced by U+FFFD.
 */
export function* toUtf8(bytes: Buffer, subject: string, declared = 'utf-8'): Steps<Buffer> {
  const charset = detectCharset(bytes) ?? declared;
  if (charset === 'utf-8') {
    if (isUtf8(bytes)) return bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf ? bytes.subarray(3) : bytes;
    throw Problem.invalid(subject, `is not valid UTF-8 (line ${yield* firstInvalidLine(bytes)}): encode it as UTF-8`);
  }
  if (charset === 'utf-16le' && bytes[2] === 0 && bytes[3] === 0) {
    throw Problem.invalid(subject, 'is in UTF-32, which is not supported: encode it as UTF-8');
  }
  // TextDecoder treats this label as Windows-1252, in which every byte is valid.
  if (/^(us-)?ascii$/.test(charset) && !isAscii(bytes)) {
    throw Problem.invalid(subject, 'is not valid ASCII: declare its actual charset');
  }
  try {
    return yield* transcode(bytes, charset);
  } catch (error) {
    const cause = error instanceof RangeError ? 'declares the unknown charset' : 'is not valid in its charset';
    throw Problem.invalid(subject, `${cause} ${quote(charset)}: encode it as UTF-8`);
  }
}

export function decodeText(bytes: Buffer, subject: string, declared?: string): string {
  return runAtOnce(toUtf8(bytes, subject, declared)).toString();
}

/** Node decodes an HTTP header as Latin-1. Nearly every sender means UTF-8, so that is used if the bytes allow it. */
export function decodeHeader(value: string): string {
  if (!/[\x80-\xff]/.test(value)) return value;
  const bytes = Buffer.from(value, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : value;
}

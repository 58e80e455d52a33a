import { isUtf8 } from 'node:buffer';
import { Problem, quote } from '../problem/problem.js';

/** The encoding that the bytes themselves show: a byte-order mark, or the zero byte beside a first ASCII character. */
function evidentCharset(bytes: Buffer): string | undefined {
  const [first, second, third] = bytes;
  if (first === 0xef && second === 0xbb && third === 0xbf) return 'utf-8';
  if (second === undefined) return undefined;
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return 'utf-16be';
  return undefined;
}

function firstInvalidLine(bytes: Buffer): number {
  const mended = Buffer.from(bytes.toString());
  let line = 1;
  for (let at = 0; at < bytes.length && bytes[at] === mended[at]; at++) if (bytes[at] === 0x0a) line++;
  return line;
}

/** Decodes a request body or a file. Invalid bytes are refused, never replaced by U+FFFD. */
export function decodeText(bytes: Buffer, subject: string, declared = 'utf-8'): string {
  const charset = evidentCharset(bytes) ?? declared;
  if (charset === 'utf-8') {
    if (!isUtf8(bytes)) {
      throw Problem.invalid(subject, `is not valid UTF-8 (line ${firstInvalidLine(bytes)}): encode it as UTF-8`);
    }
    const text = bytes.toString();
    return text.charCodeAt(0) === 0xfeff ? text.slice(1) : text;
  }
  if (charset === 'utf-16le' && bytes[2] === 0 && bytes[3] === 0) {
    throw Problem.invalid(subject, 'is in UTF-32, which is not supported: encode it as UTF-8');
  }
  // TextDecoder reads this label as Windows-1252, in which no byte is invalid.
  if (/^(us-)?ascii$/.test(charset) && bytes.some((byte) => byte > 0x7f)) {
    throw Problem.invalid(subject, 'is not valid ASCII: declare the charset that it is in');
  }
  try {
    const decoder = new TextDecoder(charset, { fatal: true });
    // Streaming avoids a shortcut in some Node releases that decodes Windows-1252 as Latin-1.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (error) {
    const cause = error instanceof RangeError ? 'declares the unknown charset' : 'is not valid in its charset';
    throw Problem.invalid(subject, `${cause} ${quote(charset)}: encode it as UTF-8`);
  }
}

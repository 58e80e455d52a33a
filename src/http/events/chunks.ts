import { lengthOf, type Text } from '../../core/message/text.js';

const LINE_END = Buffer.from('\r\n');
// Up to this size, one copy costs less than several pieces for each client.
const JOIN_UP_TO = 256 * 1024;

/** A broadcast gives many clients the same array, so it is framed once. */
const framed = new WeakMap<Buffer[], Buffer[]>();

const sizeLine = (bytes: number): string => `${bytes.toString(16)}\r\n`;

/** The text as one chunk of an HTTP/1.1 body. Node would frame it anew for each client, in four writes. */
export function asChunk(text: Text): Text {
  // A chunk of no bytes would end the body.
  if (lengthOf(text) === 0) return '';
  if (typeof text === 'string') return `${sizeLine(Buffer.byteLength(text))}${text}\r\n`;
  let chunk = framed.get(text);
  if (!chunk) {
    const bytes = lengthOf(text);
    chunk = [Buffer.from(sizeLine(bytes)), ...text, LINE_END];
    if (bytes <= JOIN_UP_TO) chunk = [Buffer.concat(chunk)];
    framed.set(text, chunk);
  }
  return chunk;
}

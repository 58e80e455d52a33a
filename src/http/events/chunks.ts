import { lengthOf, type Text } from '../../core/message/text.js';

const LINE_END = Buffer.from('\r\n');
// Up to this size, joining the pieces once is cheaper than writing them separately to each client.
const MAX_JOINED_BYTES = 256 * 1024;

/** A broadcast sends the same array to many clients, so its framed form is cached. */
const framed = new WeakMap<Buffer[], Buffer[]>();

const sizeLine = (bytes: number): string => `${bytes.toString(16)}\r\n`;

/** Frames the text as one chunk of an HTTP/1.1 body. Node would frame it again for each client, in four writes. */
export function asChunk(text: Text): Text {
  // An empty chunk would end the body.
  if (lengthOf(text) === 0) return '';
  if (typeof text === 'string') return `${sizeLine(Buffer.byteLength(text))}${text}\r\n`;
  let chunk = framed.get(text);
  if (!chunk) {
    const bytes = lengthOf(text);
    chunk = [Buffer.from(sizeLine(bytes)), ...text, LINE_END];
    if (bytes <= MAX_JOINED_BYTES) chunk = [Buffer.concat(chunk)];
    framed.set(text, chunk);
  }
  return chunk;
}

import { decodeShortText, decodeUtf8 } from './short-text.js';

/** The size of each type that has a fixed size. The other types start with their length. */
const SIZES: Partial<Record<string, number>> = {
  ...{ V: 0, t: 1, b: 1, B: 1, s: 2, u: 2, I: 4, i: 4, f: 4 },
  ...{ D: 5, l: 8, L: 8, d: 8, T: 8 },
};
const SIZED_BY_LENGTH = 'SxAF';

export class Timestamp {
  constructor(readonly stamp: number | bigint) {}
}

/** Returns a number if that is exact. */
export function narrowed(integer: bigint): number | bigint {
  return Number.isSafeInteger(Number(integer)) ? Number(integer) : integer;
}

/**
 * A value of a field table, kept as the bytes that the broker sent. A copy of the message writes those bytes again.
 * Decoding would lose the type, because AMQP has ten kinds of number and JavaScript has two.
 */
export class EncodedField {
  /** @param bytes the type tag, followed by the value */
  constructor(readonly bytes: Buffer) {}

  /** Decodes one level. The items of an array or a table stay encoded, so any depth of nesting is safe. */
  decode(): unknown {
    const { bytes } = this;
    switch (tagAt(bytes, 0)) {
      case 'b':
      case 's':
      case 'I':
        return bytes.readIntBE(1, bytes.length - 1);
      case 'B':
      case 'u':
      case 'i':
        return bytes.readUIntBE(1, bytes.length - 1);
      case 'l':
      case 'L':
        return narrowed(bytes.readBigInt64BE(1));
      case 'f':
        return bytes.readFloatBE(1);
      case 'd':
        return bytes.readDoubleBE(1);
      case 'D':
        return Number(`${bytes.readInt32BE(2)}e-${bytes.readUInt8(1)}`);
      case 'T':
        return new Timestamp(narrowed(bytes.readBigUInt64BE(1)));
      case 't':
        return bytes[1] !== 0;
      case 'S':
        return bytes.toString('utf8', 5);
      case 'A':
        return readArray(bytes, 5);
      case 'F':
        return readTable(bytes, 5, bytes.length);
      default:
        return bytes.subarray(5);
    }
  }
}

/** Returns the JavaScript value of any entry of a table. A 64-bit integer above 2^53 is a bigint. */
export function decoded(field: unknown): unknown {
  return field instanceof EncodedField ? field.decode() : field;
}

const tagAt = (bytes: Buffer, at: number): string => String.fromCharCode(bytes.readUInt8(at));

function endOfField(bytes: Buffer, start: number): number {
  const tag = tagAt(bytes, start);
  const size = SIZES[tag];
  if (size !== undefined) return start + 1 + size;
  if (!SIZED_BY_LENGTH.includes(tag)) throw new TypeError(`A header has the unknown AMQP type "${tag}"`);
  return start + 5 + bytes.readUInt32BE(start + 1);
}

function readField(bytes: Buffer, start: number, end: number): unknown {
  const tag = tagAt(bytes, start);
  if (tag === 'V') return null;
  if (tag === 't' && bytes.readUInt8(start + 1) <= 1) return bytes[start + 1] === 1;
  const text = tag === 'S' ? decodeUtf8(bytes, start + 5, end) : undefined;
  // The bytes are copied, because a view would keep the whole socket read in memory.
  return text ?? new EncodedField(Buffer.from(bytes.subarray(start, end)));
}

function readArray(bytes: Buffer, first: number): unknown[] {
  const items: unknown[] = [];
  for (let start = first, end; start < bytes.length; start = end) {
    end = endOfField(bytes, start);
    items.push(readField(bytes, start, end));
  }
  return items;
}

export function readTable(bytes: Buffer, first: number, last: number): Record<string, unknown> {
  const table: Record<string, unknown> = {};
  for (let at = first; at < last;) {
    const start = at + 1 + bytes.readUInt8(at);
    const name = decodeShortText(bytes, at + 1, start);
    at = endOfField(bytes, start);
    const value = readField(bytes, start, at);
    // Assigning to `__proto__` would change the table's prototype.
    if (name === '__proto__') Object.defineProperty(table, name, { value, enumerable: true, writable: true });
    else table[name] = value;
  }
  return table;
}

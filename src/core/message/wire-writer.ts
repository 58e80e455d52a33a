import type { Table } from './amqp-message.js';
import { EncodedField } from './read-fields.js';
import { encodingOf } from './short-text.js';

const INTEGER_TAGS = [
  ['b', 1],
  ['s', 2],
  ['I', 4],
] as const;

/** Writes AMQP's data types to a buffer that is reused, and that grows to the largest size needed. */
export class WireWriter {
  length = 0;
  private buffer = Buffer.allocUnsafeSlow(8192);

  /** Returns a copy of the bytes that `write` writes. */
  encode(write: () => void): Buffer {
    this.length = 0;
    write();
    const bytes = Buffer.allocUnsafe(this.length);
    this.buffer.copy(bytes, 0, 0, this.length);
    return bytes;
  }

  unsigned(value: number, size: number): void {
    const at = this.reserve(size);
    this.buffer.writeUIntBE(value, at, size);
  }

  unsigned64(value: number | bigint): void {
    const at = this.reserve(8);
    this.buffer.writeBigUInt64BE(BigInt(value), at);
  }

  bytes(bytes: Buffer): void {
    const at = this.reserve(bytes.length);
    this.buffer.set(bytes, at);
  }

  shortText(text: string): void {
    const at = this.length;
    this.reserve(1);
    const size = this.text(text, encodingOf(text));
    if (size > 255) throw new RangeError(`a name or property has ${size} bytes, and the limit is 255`);
    this.buffer[at] = size;
  }

  /** Leaves room for a length of four bytes. Returns the position to pass to `endSized`. */
  startSized(): number {
    return this.reserve(4);
  }

  endSized(start: number): void {
    this.buffer.writeUInt32BE(this.length - start - 4, start);
  }

  table(table: Table): void {
    const start = this.startSized();
    for (const name of Object.keys(table)) {
      if (table[name] === undefined) continue;
      this.shortText(name);
      this.field(table[name]);
    }
    this.endSized(start);
  }

  private field(value: unknown): void {
    if (value instanceof EncodedField) return this.bytes(value.bytes);
    if (typeof value === 'number') return this.number(value);
    if (value === null) return this.tag('V');
    if (typeof value === 'boolean') {
      this.tag('t');
      return this.unsigned(Number(value), 1);
    }
    if (typeof value === 'string' || Array.isArray(value)) {
      this.tag(typeof value === 'string' ? 'S' : 'A');
      const start = this.startSized();
      if (typeof value === 'string') this.text(value, 'utf8');
      else for (const item of value) this.field(item);
      return this.endSized(start);
    }
    const { '!': type, value: tagged } = value as Table;
    if (type === 'long') return this.long(BigInt(tagged as string));
    this.tag('F');
    this.table((type === 'table' ? tagged : value) as Table);
  }

  /** Writes an integer as the smallest signed type that holds it, and any other number as a double. */
  private number(value: number): void {
    if (!Number.isSafeInteger(value)) {
      this.tag('d');
      const at = this.reserve(8);
      this.buffer.writeDoubleBE(value, at);
      return;
    }
    for (const [tag, size] of INTEGER_TAGS) {
      const limit = 2 ** (8 * size - 1);
      if (value < -limit || value >= limit) continue;
      this.tag(tag);
      return this.unsigned(value < 0 ? value + 2 * limit : value, size);
    }
    this.long(BigInt(value));
  }

  private long(value: bigint): void {
    this.tag('l');
    this.unsigned64(BigInt.asUintN(64, value));
  }

  private tag(tag: string): void {
    this.unsigned(tag.charCodeAt(0), 1);
  }

  /** Returns the number of bytes written. */
  private text(text: string, encoding: BufferEncoding): number {
    const at = this.reserve(3 * text.length);
    const size = this.buffer.write(text, at, encoding);
    this.length = at + size;
    return size;
  }

  /** Returns the position of the reserved bytes. It may replace the buffer. */
  private reserve(size: number): number {
    const at = this.length;
    this.length += size;
    if (this.length > this.buffer.length) this.buffer = Buffer.concat([this.buffer], 2 * this.length);
    return at;
  }
}

/*
 * Validates JSON without building its values. JSON.parse cannot be paused, and it allocates an object for every `{}`,
 * so a few megabytes of input can take seconds and use hundreds of megabytes.
 */
import { STEP_BYTES, type Steps } from './steps.js';

export const QUOTE = 0x22;
export const BACKSLASH = 0x5c;
export const OPEN_ARRAY = 0x5b;
export const OPEN_OBJECT = 0x7b;
export const COMMA = 0x2c;
export const COLON = 0x3a;
/** In ASCII, each closing bracket is two codes after its opening bracket. */
export const TO_CLOSING = 2;
const ESCAPED = new Set(Buffer.from('"\\/bfnrt'));
const LITERALS = ['true', 'false', 'null'].map((word) => Buffer.from(word));
const INVALID = -1;

const enum Expect {
  Value,
  ValueOrEnd,
  Key,
  KeyOrEnd,
  Colon,
  CommaOrEnd,
  RestOfString,
  RestOfKey,
}

const isSpace = (byte = 0): boolean => byte === 0x20 || byte === 0x0a || byte === 0x0d || byte === 0x09;
const isDigit = (byte = 0): boolean => byte >= 0x30 && byte <= 0x39;
const isHex = (byte = 0): boolean => isDigit(byte) || ((byte | 0x20) >= 0x61 && (byte | 0x20) <= 0x66);

export function skipSpace(bytes: Buffer, at: number): number {
  while (at < bytes.length && isSpace(bytes[at])) at++;
  return at;
}

function digitsEnd(bytes: Buffer, start: number): number {
  let at = start;
  while (at < bytes.length && isDigit(bytes[at])) at++;
  return at > start ? at : INVALID;
}

function numberEnd(bytes: Buffer, start: number): number {
  let at = bytes[start] === 0x2d ? start + 1 : start;
  at = bytes[at] === 0x30 ? at + 1 : digitsEnd(bytes, at);
  if (at !== INVALID && bytes[at] === 0x2e) at = digitsEnd(bytes, at + 1);
  if (at === INVALID || ((bytes[at] ?? 0) | 0x20) !== 0x65) return at;
  return digitsEnd(bytes, bytes[at + 1] === 0x2b || bytes[at + 1] === 0x2d ? at + 2 : at + 1);
}

function literalEnd(bytes: Buffer, at: number): number {
  const literal = LITERALS.find((word) => word[0] === bytes[at]);
  if (!literal) return INVALID;
  for (let index = 1; index < literal.length; index++) if (bytes[at + index] !== literal[index]) return INVALID;
  return at + literal.length;
}

function escapeEnd(bytes: Buffer, at: number): number {
  if (ESCAPED.has(bytes[at + 1] ?? 0)) return at + 2;
  const isUnicodeEscape = bytes[at + 1] === 0x75 && isHex(bytes[at + 2]) && isHex(bytes[at + 3]);
  return isUnicodeEscape && isHex(bytes[at + 4]) && isHex(bytes[at + 5]) ? at + 6 : INVALID;
}

/** Reads one JSON value from bytes that are known to be UTF-8. */
export class JsonScanner {
  /** Undefined until the value ends or a syntax error is found. `at` is then the position of that end or error. */
  valid?: boolean;
  /** The number of values scanned so far, at any depth. */
  values = 0;
  private expect = Expect.Value;
  /** A stack with the opening bracket of each open array or object. */
  private open = new Uint8Array(32);
  private depth = 0;

  at = 0;

  constructor(private readonly bytes: Buffer) {}

  /** Prepares to read another value. Call it only after the previous value has ended. */
  restart(at: number): void {
    this.at = at;
    this.valid = undefined;
    this.expect = Expect.Value;
  }

  /** Scans about `STEP_BYTES` bytes. Returns whether the scan has finished. */
  step(): boolean {
    this.scan(this.at + STEP_BYTES);
    return this.valid !== undefined;
  }

  *steps(): Steps<boolean> {
    while (this.valid === undefined) {
      this.step();
      yield;
    }
    return this.valid;
  }

  /** Scans up to approximately the offset `limit`. */
  private scan(limit: number): void {
    const { bytes } = this;
    const stop = Math.min(limit, bytes.length);
    while (this.at < stop) {
      const byte = bytes[this.at] as number;
      let next: number;
      if (this.expect >= Expect.RestOfString) next = this.restOfString(stop);
      else next = isSpace(byte) ? this.at + 1 : this.token(byte);
      if (next !== INVALID) this.at = next;
      if (next === INVALID || (this.depth === 0 && this.expect === Expect.CommaOrEnd)) {
        this.valid = next !== INVALID;
        return;
      }
    }
    if (this.at >= bytes.length) this.valid = false;
  }

  private restOfString(stop: number): number {
    const { bytes } = this;
    let { at } = this;
    let byte = 0;
    for (; at < stop; at++) {
      byte = bytes[at] as number;
      if (byte === QUOTE || byte === BACKSLASH || byte < 0x20) break;
    }
    if (at === stop) return at;
    this.at = at;
    if (byte !== QUOTE) return byte === BACKSLASH ? escapeEnd(bytes, at) : INVALID;
    return this.advance(this.expect === Expect.RestOfKey ? Expect.Colon : Expect.CommaOrEnd);
  }

  private token(byte: number): number {
    const { expect, depth } = this;
    const container = depth > 0 ? (this.open[depth - 1] as number) : 0;
    const mayEnd = expect === Expect.CommaOrEnd || expect === Expect.ValueOrEnd || expect === Expect.KeyOrEnd;
    if (mayEnd && byte === container + TO_CLOSING) {
      this.depth--;
      return this.advance(Expect.CommaOrEnd);
    }
    if (expect <= Expect.ValueOrEnd) return this.value(byte);
    if (expect <= Expect.KeyOrEnd) return byte === QUOTE ? this.advance(Expect.RestOfKey) : INVALID;
    if (expect === Expect.Colon) return byte === COLON ? this.advance(Expect.Value) : INVALID;
    return byte === COMMA ? this.advance(container === OPEN_ARRAY ? Expect.Value : Expect.Key) : INVALID;
  }

  private value(byte: number): number {
    this.values++;
    if (byte === QUOTE) return this.advance(Expect.RestOfString);
    if (byte === OPEN_ARRAY || byte === OPEN_OBJECT) {
      if (this.depth === this.open.length) this.growStack();
      this.open[this.depth++] = byte;
      return this.advance(byte === OPEN_ARRAY ? Expect.ValueOrEnd : Expect.KeyOrEnd);
    }
    this.expect = Expect.CommaOrEnd;
    return byte === 0x2d || isDigit(byte) ? numberEnd(this.bytes, this.at) : literalEnd(this.bytes, this.at);
  }

  private advance(expect: Expect): number {
    this.expect = expect;
    return this.at + 1;
  }

  private growStack(): void {
    const larger = new Uint8Array(Math.min(16 * this.open.length, this.bytes.length));
    larger.set(this.open);
    this.open = larger;
  }
}

export function* isJson(bytes: Buffer): Steps<boolean> {
  const scanner = new JsonScanner(bytes);
  return (yield* scanner.steps()) && skipSpace(bytes, scanner.at) === bytes.length;
}

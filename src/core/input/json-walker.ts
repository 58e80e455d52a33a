import { isUtf8 } from 'node:buffer';
import { BACKSLASH, COLON, COMMA, JsonScanner, OPEN_OBJECT, QUOTE, skipSpace, TO_CLOSING } from './json-scanner.js';
import { runAtOnce, SMALL_BYTES, STEP_BYTES, type Steps } from './steps.js';

/** Thrown at the first byte that is not valid JSON. */
export class JsonSyntaxError extends Error {
  /** @param afterEnd whether the byte follows a complete JSON value */
  constructor(
    readonly at: number,
    readonly afterEnd = false,
  ) {
    super('Invalid JSON');
  }
}

/**
 * Walks through UTF-8 JSON, checks its syntax, and returns values as their source text. This lets the gateway publish a
 * body exactly as it was written. JSON.parse and JSON.stringify would change numbers such as 9007199254740993 and 1.0.
 */
export class JsonWalker {
  private readonly scanner: JsonScanner;
  /** The closing bracket of each array or object that has been entered. */
  private readonly closers: number[] = [];
  private at: number;

  constructor(private readonly bytes: Buffer) {
    this.scanner = new JsonScanner(bytes);
    this.at = skipSpace(bytes, 0);
  }

  /** The first byte of the current value, which identifies its type. */
  get first(): number | undefined {
    return this.bytes[this.at];
  }

  /** The number of values passed so far, at any depth. */
  get values(): number {
    return this.scanner.values;
  }

  /** Enters the array or object that is the current value. Returns whether it has a first item. */
  enter(): boolean {
    this.closers.push((this.first ?? 0) + TO_CLOSING);
    this.skipByte();
    return !this.leave();
  }

  /** Moves to the next item, once the current one has been read. Returns false after the last. */
  next(): boolean {
    if (this.leave()) return false;
    this.expect(COMMA);
    return true;
  }

  /** Checks that nothing follows the value that has been read. */
  finish(): void {
    if (this.at < this.bytes.length) throw new JsonSyntaxError(this.at, true);
  }

  /** Moves past the current value, and returns its source. */
  *value(): Steps<Buffer> {
    const { scanner, at: start } = this;
    for (scanner.restart(start); !scanner.step();) yield;
    if (!scanner.valid) throw new JsonSyntaxError(scanner.at);
    this.at = skipSpace(this.bytes, scanner.at);
    // Also yield at each step boundary, so that a long run of small values does not block the event loop.
    if (Math.floor(start / STEP_BYTES) !== Math.floor(this.at / STEP_BYTES)) yield;
    return this.bytes.subarray(start, scanner.at);
  }

  /** Moves to the value of an object's current member, and returns the member's name. */
  *name(): Steps<string> {
    if (this.first !== QUOTE) throw new JsonSyntaxError(this.at);
    const source = yield* this.value();
    this.expect(COLON);
    if (source.length > SMALL_BYTES) return '';
    return source.includes(BACKSLASH)
      ? (JSON.parse(source.toString()) as string)
      : source.toString('utf8', 1, source.length - 1);
  }

  private leave(): boolean {
    if (this.first !== this.closers.at(-1)) return false;
    this.closers.pop();
    this.skipByte();
    return true;
  }

  private expect(byte: number): void {
    if (this.first !== byte) throw new JsonSyntaxError(this.at);
    this.skipByte();
  }

  private skipByte(): void {
    this.at = skipSpace(this.bytes, this.at + 1);
  }
}

/** Parses valid JSON. Returns undefined if it is too long to parse without blocking other requests. */
export function smallValue(source: Buffer | undefined): unknown {
  return source && source.length <= SMALL_BYTES ? JSON.parse(source.toString()) : undefined;
}

/** Visits the source of each member of a JSON object. Returns false if the bytes are not a JSON object. */
export function* visitMembers(bytes: Buffer, visit: (name: string, source: Buffer) => void): Steps<boolean> {
  const walker = new JsonWalker(bytes);
  if (walker.first !== OPEN_OBJECT || !isUtf8(bytes)) return false;
  try {
    for (let more = walker.enter(); more; more = walker.next()) visit(yield* walker.name(), yield* walker.value());
    walker.finish();
    return true;
  } catch (error) {
    if (error instanceof JsonSyntaxError) return false;
    throw error;
  }
}

/** Returns the source of the named members, or undefined if the bytes are not a JSON object. */
export function* pickMembers<Name extends string>(
  bytes: Buffer,
  names: readonly Name[],
): Steps<Partial<Record<Name, Buffer>> | undefined> {
  const picked: Partial<Record<Name, Buffer>> = {};
  const isObject = yield* visitMembers(bytes, (name, source) => {
    if (names.includes(name as Name)) picked[name as Name] = source;
  });
  return isObject ? picked : undefined;
}

/** Returns the source of one member of a small object. As in JSON.parse, the last member with that name wins. */
export function memberSource(object: string, name: string): Buffer {
  return runAtOnce(pickMembers(Buffer.from(object), [name]))?.[name] ?? Buffer.alloc(0);
}

import { isUtf8 } from 'node:buffer';
import { BACKSLASH, isJson, JsonScanner, OPEN_OBJECT, skipSpace } from './json-scanner.js';
import { runAtOnce, SMALL_BYTES, STEP_BYTES, type Steps } from './steps.js';

const isClosing = (byte: number | undefined): boolean => byte === 0x5d || byte === 0x7d;

/**
 * Walks through valid JSON, and returns values as their source text. This lets the gateway publish a body exactly as it
 * was written. JSON.parse and JSON.stringify would change numbers such as 9007199254740993 and 1.0.
 */
export class JsonWalker {
  private readonly scanner: JsonScanner;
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

  /**
   * Moves to the next item of an array or object. The first call must be at the opening bracket. Returns false after
   * the last item.
   */
  nextItem(): boolean {
    if (!isClosing(this.first)) this.skipByte();
    if (!isClosing(this.first)) return true;
    this.skipByte();
    return false;
  }

  /** Moves past the current value, and returns its source. */
  *value(): Steps<Buffer> {
    const { scanner, at: start } = this;
    for (scanner.restart(start); !scanner.step();) yield;
    this.at = skipSpace(this.bytes, scanner.at);
    // Also yield at each step boundary, so that a long run of small values does not block the event loop.
    if (Math.floor(start / STEP_BYTES) !== Math.floor(this.at / STEP_BYTES)) yield;
    return this.bytes.subarray(start, scanner.at);
  }

  /** Moves to the value of an object's current member, and returns the member's name. */
  *name(): Steps<string> {
    const source = yield* this.value();
    this.skipByte();
    if (source.length > SMALL_BYTES) return '';
    return source.includes(BACKSLASH)
      ? (JSON.parse(source.toString()) as string)
      : source.toString('utf8', 1, source.length - 1);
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
  if (walker.first !== OPEN_OBJECT || !isUtf8(bytes) || !(yield* isJson(bytes))) return false;
  while (walker.nextItem()) visit(yield* walker.name(), yield* walker.value());
  return true;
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

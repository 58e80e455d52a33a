import { countLines } from '../../core/input/decode-text.js';
import { mayBeRounded, parseExactly } from '../../core/input/exact-integers.js';
import { OPEN_ARRAY, OPEN_OBJECT, skipSpace } from '../../core/input/json-scanner.js';
import { JsonSyntaxError, JsonWalker } from '../../core/input/json-walker.js';
import { fieldPath } from '../../core/input/parse-dto.js';
import { refuseSyntax } from '../../core/input/parse-json.js';
import type { Steps } from '../../core/input/steps.js';
import { Problem } from '../../core/problem/problem.js';
import { MAX_BATCH } from './message.dto.js';

// Values outside the bodies are built as objects and encoded without yielding to the event loop. This limit allows 100
// headers on each message of a full batch.
const MAX_VALUES_OUTSIDE_BODIES = 130_000;
// Every valid field is far shorter than this, however it is escaped.
const MAX_FIELD_BYTES = 1024 * 1024;

/**
 * Where the messages are in a request. A `single` request is the message, and a `reply` has it in `message`. A `batch`
 * is a list, or has one in `messages`. With `lines`, each line is a message.
 */
export type Layout = 'single' | 'reply' | 'batch' | 'lines';

type Members = Record<string, unknown>;

// With this prototype, `__proto__` is an ordinary key. An object with no prototype at all would be slower in V8.
const NO_MEMBERS = Object.create(null) as object;

/** Reads a request as JSON.parse would, but in steps. Each message's body is left as a Buffer of its JSON source. */
export class MessageReader {
  private values = 0;

  /** @param bodyName the member of a message that holds its body */
  constructor(private readonly bodyName = 'body') {}

  *read(utf8: Buffer, layout: Layout, subject: string): Steps<unknown> {
    if (layout === 'lines') return { messages: yield* this.lines(utf8) };
    if (skipSpace(utf8, 0) === utf8.length) return {};
    const walker = new JsonWalker(utf8);
    try {
      const request = yield* this.request(walker, layout);
      walker.finish();
      return request;
    } catch (error) {
      if (error instanceof JsonSyntaxError) refuseSyntax(utf8, error, subject);
      throw error;
    }
  }

  private request(walker: JsonWalker, layout: Layout): Steps<unknown> {
    if (layout === 'single') return this.message(walker, '');
    if (layout === 'batch' && walker.first === OPEN_ARRAY) return this.bareList(walker);
    return this.object(walker, (name) => {
      if (layout === 'reply' && name === 'message') return this.message(walker, name);
      return layout === 'batch' && name === 'messages' ? this.messages(walker) : this.field(walker, name);
    });
  }

  private *bareList(walker: JsonWalker): Steps<unknown> {
    return { messages: yield* this.messages(walker) };
  }

  /** A JSON string cannot contain a raw line break, so a lone CR also ends a line. */
  private *lines(utf8: Buffer): Steps<unknown[]> {
    const messages: unknown[] = [];
    for (let start = skipSpace(utf8, 0); start < utf8.length;) {
      if (messages.length === MAX_BATCH) throw Problem.invalid('messages', `must be at most ${MAX_BATCH} lines`);
      const line = before(before(utf8.subarray(start), '\n'), '\r');
      const path = `messages[${messages.length}]`;
      const walker = new JsonWalker(line);
      try {
        messages.push(yield* this.message(walker, path));
        walker.finish();
      } catch (error) {
        if (error instanceof JsonSyntaxError)
          refuseSyntax(line, error, `${path} (line ${countLines(utf8.subarray(0, start)) + 1})`);
        throw error;
      }
      start = skipSpace(utf8, start + line.length);
      yield;
    }
    return messages;
  }

  private *messages(walker: JsonWalker): Steps<unknown> {
    if (walker.first !== OPEN_ARRAY) return yield* wrongType(walker);
    const messages: unknown[] = [];
    for (let more = walker.enter(); more; more = walker.next()) {
      if (messages.length === MAX_BATCH)
        throw Problem.invalid('messages', `must be an array of 1 to ${MAX_BATCH} items`);
      messages.push(yield* this.message(walker, `messages[${messages.length}]`));
    }
    return messages;
  }

  private message(walker: JsonWalker, path: string): Steps<unknown> {
    return this.object(walker, (name) =>
      name === this.bodyName ? walker.value() : this.field(walker, fieldPath(path, name)),
    );
  }

  private *object(walker: JsonWalker, readMember: (name: string) => Steps<unknown>): Steps<Members | null> {
    if (walker.first !== OPEN_OBJECT) return yield* wrongType(walker);

    const members = Object.create(NO_MEMBERS) as Members;
    for (let more = walker.enter(); more; more = walker.next()) {
      const name = yield* walker.name();
      this.count(1);
      members[name] = yield* readMember(name.slice(0, 100));
    }
    return members;
  }

  private *field(walker: JsonWalker, path: string): Steps<unknown> {
    const valuesBefore = walker.values;
    const source = yield* walker.value();
    if (source.length > MAX_FIELD_BYTES) throw Problem.invalid(path, `is far too large, at ${source.length} bytes`);
    this.count(walker.values - valuesBefore);
    const text = source.toString();
    return mayBeRounded(text) ? yield* parseExactly(source) : (JSON.parse(text) as unknown);
  }

  private count(values: number): void {
    this.values += values;
    if (this.values <= MAX_VALUES_OUTSIDE_BODIES) return;
    throw new Problem(
      'too-large',
      `The request has over ${MAX_VALUES_OUTSIDE_BODIES} JSON values outside its bodies. Send fewer headers at a time.`,
    );
  }
}

/** Skips a value of the wrong type and returns null in its place, which validation then refuses. */
function* wrongType(walker: JsonWalker): Steps<null> {
  yield* walker.value();
  return null;
}

function before(bytes: Buffer, mark: string): Buffer {
  const at = bytes.indexOf(mark);
  return at < 0 ? bytes : bytes.subarray(0, at);
}

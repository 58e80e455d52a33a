import { OPEN_ARRAY, OPEN_OBJECT } from './json-scanner.js';
import { JsonWalker, memberSource } from './json-walker.js';
import { isRecord } from './parse-json.js';
import { runAtOnce, type Steps } from './steps.js';

// This is more than any valid header can be nested. Deeper values are left to JSON.parse, which does not recurse.
const MAX_DEPTH = 100;
// 2^53 has 16 digits.
const MANY_DIGITS = /\d{16}/;

function* read(walker: JsonWalker, depth: number): Steps<unknown> {
  const { first } = walker;
  if ((first !== OPEN_ARRAY && first !== OPEN_OBJECT) || depth > MAX_DEPTH) {
    const source = (yield* walker.value()).toString();
    const value: unknown = JSON.parse(source);
    const isRounded =
      /^-?\d{16,20}$/.test(source) && !Number.isSafeInteger(value) && Math.abs(Number(value)) <= 2 ** 64;
    return isRounded ? BigInt(source) : value;
  }
  const entries: [string, unknown][] = [];
  for (let more = walker.enter(); more; more = walker.next())
    entries.push([first === OPEN_OBJECT ? yield* walker.name() : '', yield* read(walker, depth + 1)]);
  return first === OPEN_OBJECT ? Object.fromEntries(entries) : entries.map(([, item]) => item);
}

/** Whether JSON.parse might round an integer in this text. */
export const mayBeRounded = (text: string): boolean => MANY_DIGITS.test(text);

/** Parses valid JSON as JSON.parse does, except that an integer from 2^53 to 2^64 becomes a bigint. */
export const parseExactly = (source: Buffer): Steps<unknown> => read(new JsonWalker(source), 0);

/**
 * Corrects the headers of a message that JSON.parse has read.
 * @param source the message's JSON text
 */
export function restoreExactHeaders(message: unknown, source: string): void {
  if (isRecord(message) && message.headers !== undefined && mayBeRounded(source))
    message.headers = runAtOnce(parseExactly(memberSource(source, 'headers')));
}

import { OPEN_ARRAY, OPEN_OBJECT } from './json-scanner.js';
import { JsonWalker } from './json-walker.js';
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

/**
 * Corrects the result of JSON.parse, which rounds integers above 2^53. Those of up to 64 bits become bigints.
 * @param text the valid JSON that `parsed` came from
 */
export function withExactIntegers(parsed: unknown, text: string): unknown {
  return MANY_DIGITS.test(text) ? runAtOnce(read(new JsonWalker(Buffer.from(text)), 0)) : parsed;
}

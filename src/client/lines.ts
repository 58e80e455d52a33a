import { type ErrorFields, HopgateError } from './error.js';
import type { Call, Transport } from './transport.js';

const PROBLEM_START = '{"type":"urn:hopgate:problem:';

/** Yields each value of an NDJSON response. Throws if the response ends with a problem, or is cut off. */
export async function* readLines<Item>(transport: Transport, path: string, call: Call): AsyncGenerator<Item, void> {
  let unfinished = '';
  for await (const text of transport.stream('POST', path, 'application/x-ndjson', call)) {
    const lines = text.split('\n');
    lines[0] = unfinished + lines[0];
    unfinished = lines.pop() ?? '';
    for (const line of lines) {
      if (line.startsWith(PROBLEM_START)) throw new HopgateError(JSON.parse(line) as ErrorFields);
      yield transport.parse(line) as Item;
    }
  }
  if (unfinished) throw new HopgateError({ status: 0, code: 'no-answer', detail: 'The response was cut off.' });
}

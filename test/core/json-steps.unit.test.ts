import fc from 'fast-check';
import { expect, it } from 'vitest';
import { toUtf8 } from '../../dist/core/input/decode-text.js';
import { isJson } from '../../dist/core/input/json-scanner.js';
import { runAtOnce, STEP_BYTES } from '../../dist/core/input/steps.js';
import { bodyMembers, largeBodyMembers } from '../../dist/core/message/body-json.js';
import { encodeBody } from '../../dist/core/message/encode-body.js';

import { MessageReader } from '../../dist/messaging/publish/message-reader.js';

const check = (numRuns, ...parts) => fc.assert(fc.property(...parts), { seed: 1, numRuns });
const oneOf = (...items) => fc.array(fc.constantFrom(...items), { maxLength: 12 }).map((parts) => parts.join(''));
const attempt = (work) => {
  try {
    return work();
  } catch (error) {
    return `refused: ${error.errors?.[0].field}`;
  }
};
const parses = (text) => attempt(() => (JSON.parse(text), true)) === true;
/** Padding that is just long enough to push the following text across a step boundary. */
const lead = fc.integer({ min: 0, max: 12 }).map((short) => 'A'.repeat(STEP_BYTES - short));

it('accepts exactly the texts that JSON.parse accepts', () => {
  const tokens = oneOf(...'{}[]:,"\\ \n\t\f-+.0159eEué\x01', 'true', 'null', 'fals', '"a"', '\\u00e9', '\\u12', '\\n');
  const batch = fc
    .array(fc.record({ body: fc.jsonValue(), type: fc.nat() }), { maxLength: 2 })
    .map((messages) => JSON.stringify({ messages }));
  const damaged = fc
    .tuple(fc.oneof(fc.json(), batch), fc.nat(), fc.nat(2), tokens)
    .map(
      ([json, at, cut, put]) =>
        json.slice(0, at % json.length) + put.slice(0, 1) + json.slice((at % json.length) + cut),
    );
  check(20_000, fc.oneof(tokens, fc.json(), damaged), (text) => {
    const bytes = Buffer.from(text);
    const read = (layout) => attempt(() => runAtOnce(new MessageReader().read(bytes, layout, 'it'))) !== 'refused: it';
    const isValid = parses(bytes.toString());
    // A blank request stands for an empty object.
    const isReadable = isValid || /^[ \t\r\n]*$/.test(text);
    return runAtOnce(isJson(bytes)) === isValid && ['single', 'batch'].every((layout) => read(layout) === isReadable);
  });
});

it.each([`[${'1,'.repeat(1e6)}1]`, `"${'a'.repeat(2e6)}"`, `${' '.repeat(2e6)}1`, '['.repeat(1e6) + ']'.repeat(1e6)])(
  'yields after every step of large text %#',
  (text) => expect([...isJson(Buffer.from(text))].length).toBeGreaterThanOrEqual(text.length / STEP_BYTES),
);

/**
 * Decodes the whole string at once to get the expected bytes. Node skips invalid base64, so the result is encoded again
 * to detect it.
 */
function decodeWhole(text, encoding) {
  if (encoding === 'text') return text.isWellFormed() && Buffer.from(text);
  const unwrapped = text.replace(/\r?\n/g, '');
  const bytes = Buffer.from(unwrapped, 'base64');
  return [bytes.toString('base64'), bytes.toString('base64').replace(/=+$/, '')].includes(unwrapped) && bytes;
}

it('decodes a string in steps to the same bytes as in one pass, wherever the step boundaries fall', () => {
  const pieces = {
    text: oneOf('a', 'é', '😀', '\\n', '\\\\', '\\"', '\\ud83d\\ude00', '\\ud83d', '\\u00e9'),
    base64: oneOf('A', 'QQ', '=', '\\n', '\\r\\n', '\\/', '-'),
  };
  for (const [encoding, ending] of Object.entries(pieces))
    check(150, lead, ending, (start, end) => {
      const source = `"${start}${end}"`;
      const digest = (content) => content.toString('latin1').slice(-40) + content.length;
      const expected = decodeWhole(JSON.parse(source), encoding);
      expect(attempt(() => digest(runAtOnce(encodeBody(Buffer.from(source), encoding, 'body')).content))).toBe(
        expected ? digest(expected) : 'refused: body',
      );
    });
});

it('renders a large body in the same way as a small one', () => {
  const contentType = fc.constantFrom('application/json', undefined);
  check(
    100,
    lead,
    oneOf('é', '😀', '\n', '"', '\\', '"\r\n', '\x01'),
    contentType,
    fc.boolean(),
    (start, end, type, exact) => {
      const message = { content: Buffer.from(`"${start}${end}`), properties: { contentType: type } };
      return Buffer.concat(runAtOnce(largeBodyMembers(message, exact))).toString() === bodyMembers(message, exact);
    },
  );
});

it('parses a batch as JSON.parse does, and preserves the source text of its bodies', () => {
  const message = fc.record({
    body: fc.jsonValue(),
    headers: fc.dictionary(fc.string(), fc.jsonValue()),
    ['__proto__']: fc.nat(),
  });
  check(300, fc.array(message, { maxLength: 4 }), fc.constantFrom(0, 2), (messages, indent) => {
    const text = JSON.stringify({ messages, other: [] }, null, indent);
    const read = runAtOnce(new MessageReader().read(Buffer.from(text), 'batch', 'it'));
    for (const each of read.messages) each.body = JSON.parse(each.body);
    const asNumber = (_, value) => (typeof value === 'bigint' ? Number(value) : value);
    expect(JSON.stringify(read, asNumber, indent)).toBe(text);
  });
});

it('decodes a large text in any charset, and reports the line of an invalid byte', () => {
  const text = 'é😀\n'.repeat(100_000);
  expect(runAtOnce(toUtf8(Buffer.from(`\ufeff${text}`, 'utf16le'), 'it')).toString() === text).toBe(true);
  expect(() => runAtOnce(toUtf8(Buffer.concat([Buffer.from(text), Buffer.from([0xff])]), 'it'))).toThrow('line 100001');
});

it.each([
  ['lines', (messages) => messages.join('\n')],
  ['batch', (messages) => `[${messages.join()}]`],
])('can pause at every step of a large request of small messages, as %s', (layout, join) => {
  const bytes = Buffer.from(join(Array(1000).fill(JSON.stringify({ body: Array(1000).fill({}) }))));
  const pauses = [...new MessageReader().read(bytes, layout, 'it')].length;
  expect(pauses).toBeGreaterThanOrEqual(Math.floor(bytes.length / STEP_BYTES));
});

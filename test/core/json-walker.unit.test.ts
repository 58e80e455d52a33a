import fc from 'fast-check';
import { expect, it } from 'vitest';
import { visitMembers } from '../../dist/core/input/json-walker.js';
import { runAtOnce } from '../../dist/core/input/steps.js';

function membersOf(text) {
  const members = [];
  const isObject = runAtOnce(
    visitMembers(Buffer.from(text), (name, source) => members.push([name, JSON.parse(source)])),
  );
  return isObject && members;
}

it('visits the same members that JSON.parse returns, regardless of whitespace', () => {
  const agrees = (object, indent) => {
    const text = ` ${JSON.stringify(object, undefined, indent)}\n`;
    expect(membersOf(text)).toEqual(Object.entries(JSON.parse(text)));
  };
  fc.assert(fc.property(fc.dictionary(fc.string(), fc.jsonValue()), fc.constantFrom('', '\t', ' \r\n'), agrees), {
    seed: 1,
  });
});

it.each(['', '[]', '"a"', '{"a":1,}', '{"a":1}{}', '{"a"}'])('reports that %j is not a JSON object', (text) => {
  expect(membersOf(text)).toBe(false);
});

import fc from 'fast-check';
import { expect, it } from 'vitest';
import { Backlog } from '../../../dist/messaging/subscribe/exchanges/backlog.js';
import { SelectionIndex } from '../../../dist/messaging/subscribe/exchanges/selection-index.js';
import { Selection } from '../../../dist/messaging/subscribe/exchanges/selection.js';
import { range } from '../../support/until.js';

const dotted = fc
  .array(fc.constantFrom('a', 'b', '', '*', '#', '__proto__'), { maxLength: 4 })
  .map((words) => words.join('.'));
const table = (...values) => fc.dictionary(fc.constantFrom('h', 'i'), fc.constantFrom(...values));
const item = fc
  .tuple(
    fc.array(fc.oneof(dotted, fc.constant('#')), { minLength: 1, maxLength: 3 }),
    table('x', '5', 'true'),
    fc.constantFrom('all', 'any'),
  )
  .map((parts) => ({ selection: new Selection('x', ...parts) }));
const message = fc.record({
  fields: fc.record({ routingKey: dotted }),
  properties: fc.record({ headers: fc.option(table('x', 5, true, ['x']), { nil: undefined }) }),
});

it('finds exactly the selections that accept a message, even after others are removed from the index', () => {
  const property = fc.property(
    fc.array(item),
    fc.array(item),
    message,
    fc.boolean(),
    (staying, leaving, sent, direct) => {
      const index = new SelectionIndex();
      for (const each of [...leaving, ...staying]) index.add(each);
      for (const each of leaving) index.delete(each);
      const accepting = (items) => [...items].filter(({ selection }) => selection.accepts(sent, direct));
      const found = accepting(index.candidates(sent)).map((each) => staying.indexOf(each));
      expect(found.sort((a, b) => a - b)).toEqual(accepting(staying).map((each) => staying.indexOf(each)));
    },
  );
  fc.assert(property, { seed: 1, numRuns: 2000 });
});

it('narrows 10,000 selections to one by key, pattern or header, and handles the longest routing key', () => {
  const index = new SelectionIndex();
  for (const n of range(10_000)) {
    const parts = [
      [[`user.${n}`], {}],
      [[`user.${n}.#`], {}],
      [['#'], { user: `${n}` }],
    ][n % 3];
    index.add({ selection: new Selection('x', ...parts, 'all') });
  }
  const count = (routingKey, headers) =>
    [...index.candidates({ fields: { routingKey }, properties: { headers } })].length;
  expect([count('user.3'), count('user.4.a'), count('', { user: 5 }), count('.'.repeat(255))]).toEqual([1, 1, 1, 0]);
});

// In each second, the replica reads 1,000 messages of one byte. The second column lists how many messages are still
// waiting after each second.
it.each([
  ['a burst that ends before the next check', [5000, 0], [990, 10], []],
  ['a backlog that lasts', [5000, 5000], [990, 10], [0]],
  ['a very deep backlog, at once', [60_000], [500, 490, 10], [0, 1]],
  ['a flood that reaches every subscriber equally', [60_000], [1000, 1000], []],
  ['what is left of a flood that has moved', [60_000], [30, 1], []],
])('decides which subscriptions are flooded, given %s', (_, waiting, loads, expected) => {
  const backlog = new Backlog();
  const verdicts = waiting.map((ready) => {
    range(1000).forEach(() => backlog.note(1));
    return backlog.flooded(
      ready,
      loads.map((load, n) => ({ load, n })),
    );
  });
  expect(verdicts.flat().map(({ n }) => n)).toEqual(expected);
});

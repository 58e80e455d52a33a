import { expect, it } from 'vitest';
import { packForLadder, unpack } from '../../../dist/messaging/delay/delayed-message.js';
import { earlinessOf } from '../../../dist/messaging/delay/earliness.js';
import { entryFor, ladderHeaders, shortcutHeaders } from '../../../dist/messaging/delay/ladder.js';

it('splits every delay into levels that add up to it, rounded up to 100 ms', () => {
  for (const delayMs of [0, 1, 100, 101, 12_345, 604_799_999, 604_800_000]) {
    const total = Object.keys(ladderHeaders(delayMs)).reduce(
      (sum, name) => sum + 100 * 2 ** Number(name.split('-').at(-1)),
      0,
    );
    expect(total).toBe(Math.ceil(delayMs / 100) * 100);
  }
});

it('packs a message so that unpacking restores it unchanged', () => {
  const properties = { messageId: 'm', expiration: '5', priority: 3, headers: { '!': 1, 'hopgate-wait-9': true } };
  const delayed = {
    message: { exchange: 'x', routingKey: 'k', content: Buffer.from('a'), properties },
    mandatory: false,
    refusals: 2,
  };
  const packed = packForLadder(delayed, 1100, 1000);
  expect([packed.properties.expiration, packed.properties.headers['hopgate-wait-9']]).toEqual([undefined, undefined]);
  expect(unpack(packed)).toEqual(delayed);
});

// The message should wait 6,400 ms in level 6 and then 100 ms in level 0. The current time is 1,000.
it.each([
  ['at its time', 1000, 'expired', undefined],
  ['a little early, as clocks differ', 1500, 'expired', { dueAt: 1500 }],
  ['far too early', 6500, 'expired', { dueAt: 6500, cause: 'message-ttl' }],
  ['pushed out of a level', 6500, 'maxlen', { dueAt: 6500, cause: 'max-length' }],
  ['past a level that is gone', 6500, undefined, { dueAt: 6500, cause: 'expires' }],
  ['with no due time on it', undefined, 'expired', undefined],
  ['with no due time, and pushed out', undefined, 'delivery_limit', { dueAt: 7400 }],
])('decides whether a message is early when it reaches the due queue %s', (_, dueAt, reason, expected) => {
  const deaths = [
    { queue: 'hopgate.delay.v1.00', reason: 'expired' },
    ...(reason ? [{ queue: 'hopgate.delay.v1.06', reason }] : []),
  ];
  const headers = { ...ladderHeaders(6500), 'x-hopgate-due-at': dueAt, 'x-death': deaths };
  expect(earlinessOf({ properties: { headers } }, 1000)).toEqual(expected);
});

it.each([
  [[shortcutHeaders(3000), ladderHeaders(3100)], '04'],
  [[shortcutHeaders(3000), ladderHeaders(3101)], '09'],
  [[ladderHeaders(102_300)], '09'],
  [[ladderHeaders(1), ladderHeaders(102_301)], '22'],
])('chooses a low entry level, but never one below a level that a message needs', (steered, level) => {
  expect(entryFor(steered)).toBe(`hopgate.delay.v1.${level}`);
});

// The message has 3,000 ms left to wait, and this replica's clock reads 10,000.
it.each([
  ['on time', 13_000, [], { dueAt: 13_000 }],
  ['by a clock that is 1.5 s behind this one', 11_500, [], { dueAt: 13_000 }],
  ['by a clock that is ahead of this one', 14_000, [], { dueAt: 14_000 }],
  ['long overdue', 5000, [], undefined],
  ['served by the broker', 9900, [{ queue: 'hopgate.delay.soon.v1', reason: 'expired' }], undefined],
])('computes the remaining wait of a message from the short-delay queue: %s', (_, dueAt, deaths, expected) => {
  const headers = { ...shortcutHeaders(3000), 'x-hopgate-due-at': dueAt, 'x-death': deaths };
  expect(earlinessOf({ properties: { headers } }, 10_000)).toEqual(expected);
});

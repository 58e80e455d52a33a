import fc from 'fast-check';
import { expect, it } from 'vitest';
import { KeyOrder, keyOf } from '../../../../dist/messaging/consume/order/key-order.js';

const step = fc.record({
  action: fc.constantFrom('add', 'add', 'take', 'putBack', 'remove', 'changeKeys'),
  key: fc.constantFrom('a', 'b', 'c', undefined),
  index: fc.nat(),
});

it('always offers the oldest item that is first for its key and not taken', () => {
  const property = fc.property(fc.array(step, { maxLength: 60, size: 'max' }), (steps) => {
    const [order, model] = [new KeyOrder(), []];
    for (const { action, key, index } of steps) {
      const chosen = model[index % model.length];
      if (action === 'add') {
        const item = { key, taken: false };
        model.push(Object.assign(item, { place: order.add(item, key) }));
      } else if (action === 'changeKeys') {
        for (const item of model) if (item.key === 'a') item.key = key;
        order.changeKeys((item) => item.key);
      } else if (chosen) {
        order[action](chosen.place);
        chosen.taken = action === 'take';
        if (action === 'remove') model.splice(model.indexOf(chosen), 1);
      }
      const isFirst = (item) => item.key === undefined || model.find((other) => other.key === item.key) === item;
      const ready = model.filter((item) => !item.taken && isFirst(item));
      expect([order.readyCount, order.next?.item === ready[0]]).toEqual([ready.length, true]);
    }
  });
  fc.assert(property, { seed: 1, numRuns: 200 });
});

it('reads a key from bytes, and none from a name that every object has', () => {
  const message = { fields: {}, properties: { headers: { id: Buffer.from('7'), flag: false } } };
  const keys = ['id', 'flag', 'constructor', '__proto__'].map((name) => keyOf(message, `header.${name}`));
  expect(keys).toEqual(['7', 'false', undefined, undefined]);
});

import { setImmediate, setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { afterEach, expect, it, vi } from 'vitest';
import { Accounts } from '../../dist/core/limits/accounts.js';
import { Budget } from '../../dist/core/limits/budget.js';
import { Headroom } from '../../dist/core/limits/headroom.js';
import { Slots } from '../../dist/core/limits/slots.js';
import { Log } from '../../dist/core/logging/log.js';
import { range } from '../support/until.js';

afterEach(() => vi.useRealTimers());

function takeAll(budget, holder) {
  while (budget.roomFor(holder) > 0) budget.add(holder, 1);
  return budget.usedBy(holder);
}

it('lets an only holder use the whole budget, and each greedy holder of a shared one part of the remainder', () => {
  expect(takeAll(new Budget(1000, { shared: false }), 'a')).toBe(1000);
  const budget = new Budget(1000, { shared: true });
  expect(range(4).map((n) => takeAll(budget, `greedy ${n}`))).toEqual([750, 63, 47, 35]);
  budget.add('greedy 0', -750);
  expect([budget.used, budget.holders.size, takeAll(budget, 'next')]).toEqual([145, 3, 605]);
});

it('keeps the reserve when a holder overshoots, and admits a large amount only if the holder has no usage', () => {
  const budget = new Budget(1000, { shared: true });
  budget.add('greedy', 1500);
  expect([budget.roomFor('greedy'), budget.roomFor('light')]).toEqual([0, 84]);
  expect([budget.admits('light', 250), budget.admits('light', 251)]).toEqual([true, false]);
  budget.add('light', 10);
  expect([budget.admits('light', 200), budget.admits('light', 200, 10)]).toEqual([false, true]);
});

it('never exceeds the limit when units are admitted one at a time', () => {
  const steps = fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c', 'd'), fc.boolean()), { maxLength: 200, size: 'max' });
  const holds = (limit, shared, actions) => {
    const budget = new Budget(limit, { shared });
    for (const [holder, takes] of actions) {
      if (takes) takeAll(budget, holder);
      else budget.add(holder, -budget.usedBy(holder));
      expect(budget.used).toBeLessThanOrEqual(limit);
    }
  };
  fc.assert(fc.property(fc.integer({ min: 1, max: 40 }), fc.boolean(), steps, holds), { seed: 1, numRuns: 40 });
});

it('lets light targets exceed a limit by a quarter after heavy targets have filled it', () => {
  const headroom = new Headroom(800);
  headroom.add('light', 100);
  expect(headroom.admits('other', 1)).toBe(false);
  headroom.add('stalled', 700);
  expect(
    [
      ['stalled', 1],
      ['light', 1],
      ['other', 100],
      ['other', 101],
    ].map((use) => headroom.admits(...use)),
  ).toEqual([false, false, true, false]);
  headroom.add('other', 100);
  expect(headroom.admits('third', 1)).toBe(false);
});

it('limits the number of caller names, and groups subjects without an identity under one name', () => {
  const accounts = new Accounts();
  for (const n of range(1500)) for (const id of [`oidc:${n}`, `key:k${n}`]) accounts.totalsOf(id).published++;
  expect(accounts.totals.size).toBe(1001);
  expect(['oidc', 'k0', 'hopgate.other'].map((name) => accounts.totals.get(name).published)).toEqual([1500, 1, 501]);
});

it('assigns slots to keys in round-robin order', async () => {
  const [slots, started] = [new Slots(1, 1), []];
  await Promise.all(['a1', 'a2', 'a3', 'b1', 'b2'].map((name) => slots.run(name[0], async () => started.push(name))));
  expect(started).toEqual(['a1', 'b1', 'a2', 'b2', 'a3']);
});

it('frees the slot of a task that hangs, and fails other tasks with its key until it ends', async () => {
  vi.useFakeTimers();
  const slots = new Slots(1, 1);
  const timeout = { ms: 5000, error: () => new Error('stuck') };
  const outcomes = {};
  const run = (name, task, options = { timeout }) =>
    slots.run(name[0], task, options).then(
      () => (outcomes[name] = 'done'),
      (error) => (outcomes[name] = error.message),
    );
  let resume;
  const leaving = new AbortController();
  run('a1', () => new Promise((resolve) => (resume = resolve)));
  run('a2', async () => {});
  run('b1', async () => {});
  run('c1', async () => {}, { signal: leaving.signal });
  leaving.abort(new Error('left'));
  await vi.advanceTimersByTimeAsync(1400);
  expect(outcomes).toEqual({ c1: 'left' });
  await vi.advanceTimersByTimeAsync(200);
  expect(outcomes).toEqual({ c1: 'left', b1: 'done' });
  await vi.advanceTimersByTimeAsync(3500);
  await run('a3', async () => {});
  resume();
  await vi.advanceTimersByTimeAsync(0);
  await run('a4', async () => {});
  expect(outcomes).toMatchObject({ a1: 'stuck', a2: 'stuck', a3: 'stuck', a4: 'done' });
  expect(slots.waiting).toBe(0);
});

it('rate-limits log lines per subject and overall, and reports how many it skipped', () => {
  vi.useFakeTimers();
  const log = new Log('silent');
  const warn = vi.spyOn(log, 'warn');
  for (const n of range(1000)) log.warnRateLimited('Refused', { n }, 'one');
  expect(warn.mock.calls).toEqual([['Refused', { n: 0 }]]);
  vi.advanceTimersByTime(10_000);
  expect(warn).toHaveBeenLastCalledWith('Similar lines were skipped', {
    like: 'Refused',
    subject: 'one',
    skipped: 999,
  });
  warn.mockClear();
  for (const n of range(1000)) log.warnRateLimited('Refused', {}, `subject ${n}`);
  expect(warn).toHaveBeenCalledTimes(51);
});

it('does not count a process pause against the timeout of a task in a slot', async () => {
  const answersAfterPause = async () => {
    await setImmediate();
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
    await sleep(1);
    return 'answered';
  };
  const slots = new Slots(1, 1);
  const options = { timeout: { ms: 100, error: () => new Error('stuck') } };
  const results = [answersAfterPause, async () => 'next'].map((task) => slots.run('key', task, options));
  expect(await Promise.all(results)).toEqual(['answered', 'next']);
});

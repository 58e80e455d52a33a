import { format } from 'node:util';
import { expect, it } from 'vitest';
import { Ledger } from '../../chaos/ledger.js';
import { KeyLedger } from '../../chaos/ordered.js';
import { runChaos } from '../../chaos/run.js';

const slow = { timeout: 480_000 };

it('loses no message and reports no false result under every kind of injected fault', slow, async () => {
  const lines = [];
  const report = await runChaos({
    seed: 1,
    messages: 10_000,
    rounds: 1,
    log: (...line) => lines.push(format(...line)),
  });
  expect(report, lines.join('\n')).toMatchObject({
    passed: true,
    lost: 0,
    deliveredAfterNo: 0,
    neverSent: 0,
    bystanderFailures: 0,
    orderViolations: 0,
    faults: 11,
  });
  expect(
    Math.min(
      report.replies,
      report.schedules,
      report.schedulesCancelled,
      report.bystanderRequests,
      report.clientConfirmed,
      report.clientJobs,
      report.privateMessages,
      report.orderedJobs,
    ),
  ).toBeGreaterThan(0);
  expect(report.confirmed).toBeGreaterThanOrEqual(10_000);
});

it('fails the chaos run when the gateway is modified to respond before the confirm', slow, async () => {
  const report = await runChaos({
    seed: 1,
    messages: 6000,
    rounds: 2,
    kinds: ['link cut'],
    answerEarly: true,
    patienceMs: 5000,
  });
  expect([report.passed, report.lost > 0]).toEqual([false, true]);
});

it('counts each kind of violation, and duplicates', () => {
  const ledger = new Ledger(1);
  const [lost, refused, twice] = [ledger.open(), ledger.open(), ledger.open()];
  for (const body of [lost, twice]) ledger.answer(body, { status: 200 });
  ledger.answer(refused, { status: 503, published: 'no' });
  ledger.deliver(lost, true);
  for (const body of [refused, twice, twice, { ...twice, pad: 'changed' }]) ledger.deliver(body);
  expect(ledger.report()).toMatchObject({ passed: false, lost: 1, deliveredAfterNo: 1, neverSent: 1, duplicates: 1 });
  const otherwiseClean = new Ledger(1);
  otherwiseClean.violate('falseGaps');
  expect(otherwiseClean.report()).toMatchObject({ passed: false, falseGaps: 1 });
});

it('reports a message that overtakes an earlier one of its key, or returns after a later one', () => {
  const ledger = new KeyLedger();
  const state = ledger.keyOf('queue', 'key');
  for (const n of [1, 2]) ledger.confirm(state, n);
  ledger.deliver(state, 2, false);
  ledger.deliver(state, 1, true);
  ledger.deliver(state, 1, false);
  ledger.finish(state, 1);
  expect([ledger.violations, ledger.unfinished]).toEqual([
    ['queue key: 2 was delivered before 1 was finished', 'queue key: 1 was delivered after 2'],
    1,
  ]);
});

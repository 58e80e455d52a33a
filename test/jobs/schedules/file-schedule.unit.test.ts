import { expect, it } from 'vitest';
import { FileSchedule, planOf } from '../../../dist/jobs/schedules/file/file-schedule.js';
import { EVERY_SECOND } from '../../support/schedules.js';

const plan = (cron) => planOf({ name: 'a', cron, queue: 'a', message: { body: cron } });

it('still fires the ticks that were due before its timing changed, with the old message', () => {
  const [before, after] = [plan(EVERY_SECOND), plan('0 3 1 1 *')];
  const schedule = new FileSchedule(before);
  schedule.changeTo(after);
  const last = schedule.timedSince - (schedule.timedSince % 1000);

  const owed = schedule.tickAfter(last - 1000);
  const next = schedule.tickAfter(last);
  expect([owed.at, next.at]).toEqual([last, after.timing.after(last)]);
  expect(schedule.jobFor(owed)).toBe(before.job);
  expect(schedule.jobFor(next)).toBe(after.job);
  expect(schedule.jobFor({ ...owed, at: last + 1000 })).toBeUndefined();
  // Hopgate 0.1 (commit 9899675) offers a tick with only its time.
  expect(schedule.jobFor({ at: next.at })).toBe(after.job);
});

it('does not skip the current tick because a replica with a fast clock has fired a later one', () => {
  const schedule = new FileSchedule(plan(EVERY_SECOND));
  const now = Date.now();
  const fired = (tick) => ({ tick: new Date(tick).toISOString(), outcome: 'confirmed' });
  schedule.noteResult(fired(now + 3_600_000));
  expect(schedule.hasFired(now)).toBe(false);
  schedule.noteResult(fired(now));
  expect([now - 1000, now, now + 1000].map((tick) => schedule.hasFired(tick))).toEqual([true, true, false]);
});

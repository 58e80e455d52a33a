import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { Timing } from '../../../dist/jobs/schedules/timing.js';
import { range } from '../../support/until.js';

function ticksFrom(cron, start, count) {
  const timing = Timing.of({ cron, timezone: 'Europe/Berlin' });
  let time = Date.parse(start);
  return range(count).map(() => new Date((time = timing.after(time))).toISOString().slice(5, 16));
}

describe('when the clocks change in Berlin', () => {
  it('a skipped time fires at the moment when the clocks go forward', () => {
    expect(ticksFrom('30 2 * * *', '2027-03-27T00:00Z', 3)).toEqual(['03-27T01:30', '03-28T01:00', '03-29T00:30']);
  });

  it('a time that occurs twice fires once', () => {
    expect(ticksFrom('30 2 * * *', '2027-10-30T00:00Z', 3)).toEqual(['10-30T00:30', '10-31T00:30', '11-01T01:30']);
  });

  it('a frequent schedule keeps its interval during the repeated hour, and no tick is in the past', () => {
    expect(ticksFrom('*/30 * * * *', '2027-10-31T00:00Z', 3)).toEqual(['10-31T00:30', '10-31T01:00', '10-31T01:30']);
    expect(ticksFrom('*/30 * * * *', '2027-10-31T01:10Z', 1)).toEqual(['10-31T01:30']);
    expect(ticksFrom('30 2 * * *', '2027-10-31T01:10Z', 1)).toEqual(['11-01T01:30']);
  });
});

it('reads the step 5/15 as every 15 minutes, starting at minute 5', () => {
  expect(ticksFrom('5/15 * * * *', '2027-01-01T00:00Z', 5).map((tick) => Number(tick.slice(-2)))).toEqual([
    5, 20, 35, 50, 5,
  ]);
});

it('finds the newest tick of an outage without iterating over every tick', () => {
  const crons = fc.constantFrom('*/7 * * * * *', '* * 3 * * *', '5/15 * * * *', '0 0 1 1 *');
  const found = fc.property(crons, fc.integer({ min: 0, max: 400 * 86_400_000 }), (cron, awayMs) => {
    const timing = Timing.of({ cron });
    const first = timing.after(Date.parse('2027-01-01T00:00Z'));
    const { older, newest, truncated } = timing.passed(first, first + awayMs);
    expect([timing.after(newest - 1000), newest <= first + awayMs, timing.after(newest) > first + awayMs]).toEqual([
      newest,
      true,
      true,
    ]);
    expect(truncated).toBe(older.length > 0 && timing.after(older.at(-1)) !== newest);
  });
  fc.assert(found, { seed: 4, numRuns: 100 });
});

import { expect, it } from 'vitest';
import { foreignDialect } from '../../../dist/jobs/schedules/cron-dialects.js';
import { describeCron } from '../../../dist/jobs/schedules/describe-cron.js';
import { Timing } from '../../../dist/jobs/schedules/timing.js';
import { range } from '../../support/until.js';

/** The first two ticks after the start of Friday, 1 January 2027. */
function ticks(cron) {
  let time = Date.parse('2027-01-01T00:00Z');
  return range(2)
    .map(() => new Date((time = Timing.of({ cron }).after(time))).toISOString().slice(2, 16))
    .join(' ');
}
const suggestionIn = (text) => /"([^"]*)"\.?$/.exec(text)[1];

it.each([
  ['0 12 * * ? *', '0 12 * * *', '27-01-01T12:00 27-01-02T12:00'],
  ['0/15 * * * ? *', '0/15 * * * *', '27-01-01T00:15 27-01-01T00:30'],
  ['cron(0 18 ? * MON-FRI *)', '0 18 * * MON-FRI', '27-01-01T18:00 27-01-04T18:00'],
  ['0 8 ? * 1,7 *', '0 8 * * SUN,SAT', '27-01-02T08:00 27-01-03T08:00'],
  ['0 12 ? * L *', '0 12 * * SAT', '27-01-02T12:00 27-01-09T12:00'],
  ['0 9 ? * 2#1 *', '0 9 * * MON#1', '27-01-04T09:00 27-02-01T09:00'],
  ['15 10 ? * 6L 2028-2030', '0 15 10 * * FRIL 2028-2030', '28-01-28T10:15 28-02-25T10:15'],
])('tells how to write the EventBridge expression %s', (cron, ours, expected) => {
  expect([suggestionIn(foreignDialect(cron)), ticks(ours), foreignDialect(ours)]).toEqual([ours, expected, undefined]);
});

it.each([
  ['rate(5 minutes)', 'cannot be an interval'],
  ['@every 5m', 'cannot be an interval'],
  ['CRON_TZ=Asia/Tokyo 0 3 * * *', 'Set "timezone"'],
  ['H/15 * * * *', 'Jenkins'],
])('explains why %s is refused', (cron, advice) => {
  expect(() => Timing.of({ cron })).toThrow(advice);
});

it.each([
  ['0 0 12 ? * 2-6', 'Quartz', 'MON-FRI', '27-01-01T12:00 27-01-04T12:00'],
  ['0 0 12 ? * 6#3 *', 'Quartz', 'FRI#3', '27-01-15T12:00 27-02-19T12:00'],
  ['0 0 1-7 * */7', 'Vixie', '+*/7', '27-01-03T00:00 27-02-07T00:00'],
  ['0 0 */2 * MON', 'Vixie', '+MON', '27-01-11T00:00 27-01-25T00:00'],
])('warns that %s differs in %s, and gives the weekdays for that meaning', (cron, dialect, weekdays, expected) => {
  const { warning } = describeCron(cron);
  const fields = cron.split(' ');
  const rewritten = fields.with(fields.length === 5 ? 4 : 5, weekdays).join(' ');
  expect([warning.includes(dialect), suggestionIn(warning), ticks(rewritten), describeCron(rewritten).warning]).toEqual(
    [true, weekdays, expected, undefined],
  );
});

it.each([
  ['0 3 * * 1-5', 'At 03:00, Monday through Friday'],
  ['*/5 * * * *', 'Every 5 minutes'],
  ['* * * * * *', 'Every second'],
  ['/15 * * * *', 'Every 15 minutes'],
  ['*/45 * * * *', 'At 0 and 45 minutes past the hour'],
  ['0 0 */10 * *', 'At 00:00, on day 1, 11, 21, and 31 of the month'],
  ['0 0 * * 1/2', 'At 00:00, only on Monday, Wednesday, and Friday'],
  ['0 0 1 * MON', 'At 00:00, on day 1 of the month, and on Monday'],
  ['0 0 1-7 * +MON', 'At 00:00, between day 1 and 7 of the month, only on Monday'],
  ['0 0 * * 5#L', 'At 00:00, on the last Friday of the month'],
  ['0 0 12 ? * MON', 'At 12:00, only on Monday'],
  ['0 0 12 * * * 2030', 'At 12:00, only in 2030'],
  ['@weekly', 'At 00:00, only on Sunday'],
])('describes %s, with no warning', (cron, description) => {
  expect([describeCron(cron), foreignDialect(cron)]).toEqual([{ description, warning: undefined }, undefined]);
});

it('describes an expression from another dialect by what it does here', () => {
  expect([describeCron('0 12 * * ? *').description, ticks('0 12 * * ? *')]).toEqual([
    'At 12 minutes past the hour',
    '27-01-01T00:12 27-01-01T01:12',
  ]);
  expect(describeCron('0 0 1-7 * */7').description).toBe('At 00:00, between day 1 and 7 of the month, and on Sunday');
});

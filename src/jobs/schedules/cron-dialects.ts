/*
 * Cron has several dialects, and an expression from another one is often valid here with a different meaning. This file
 * recognises those expressions. It never changes when an expression fires.
 */

const WEEKDAYS = ['SUN', 'MON', 'TUE', 'WED', 'THU', 'FRI', 'SAT'];

/** Returns the fields from seconds to year, with the optional ones filled in. */
export function allFields(cron: string): string[] {
  const fields = cron.trim().split(/\s+/);
  return [...(fields.length === 5 ? ['0'] : []), ...fields, '*'].slice(0, 7);
}

/** Converts a weekday field from Quartz or EventBridge, where 1 is Sunday, to names. */
const namedWeekdays = (field: string): string =>
  field.replace(/^L$/, 'SAT').replace(/(?<![/#\d])[1-7](?!\d)/g, (day) => WEEKDAYS[Number(day) - 1] ?? day);

const isRestricted = (field: string): boolean => field !== '*' && field !== '?';

function fromEventBridge(fields: string[]): string {
  const [minute, hour, day, month, weekday = '', year] = fields.map((field) => field.replace('?', '*'));
  const five = [minute, hour, day, month, namedWeekdays(weekday)].join(' ');
  const ours = year === '*' ? five : `0 ${five} ${year}`;
  return `looks like an EventBridge expression, whose sixth field is the year. Here, the first of six fields is the seconds. Write "${ours}"`;
}

/** Explains why an expression cannot be in this gateway's dialect, and how to write it. */
export function foreignDialect(cron: string): string | undefined {
  const fields = cron
    .trim()
    .replace(/^cron\((.*)\)$/, '$1')
    .split(/\s+/);
  // A question mark belongs in one of the two day fields. With seconds first, these would be the hour and the month.
  if (fields.length === 6 && (fields[2] === '?' || fields[4] === '?')) return fromEventBridge(fields);
  if (/^\s*(rate\(|@every\b)/.test(cron))
    return 'cannot be an interval. Write the times, such as "*/5 * * * *" for every five minutes';
  if (/^\s*(CRON_)?TZ=/.test(cron)) return 'cannot contain a time zone. Set "timezone" instead';
  return fields.some((field) => /^H\b/.test(field))
    ? 'cannot contain Jenkins’s H. Write a number in its place'
    : undefined;
}

/** Returns a warning for each way in which another dialect would read a valid expression differently. */
export function ambiguities(cron: string): string[] {
  const foreign = foreignDialect(cron);
  if (foreign) return [`This expression ${foreign}.`];
  const given = cron.trim().split(/\s+/);
  const [, , , day = '*', , weekday = '*'] = allFields(cron);
  const warnings: string[] = [];
  // Quartz has six or seven fields, and requires a question mark in one of the day fields.
  if (given.length > 5 && day === '?' && namedWeekdays(weekday) !== weekday && !/\b0/.test(weekday))
    warnings.push(
      'Here, weekday 1 is Monday. In Quartz it is Sunday. ' +
        `If the expression is from Quartz, write its weekdays as "${namedWeekdays(weekday)}".`,
    );
  if (
    isRestricted(day) &&
    isRestricted(weekday) &&
    !weekday.startsWith('+') &&
    [day, weekday].some((field) => field.startsWith('*/'))
  )
    warnings.push(
      'Here, the schedule fires if either the day of the month or the weekday matches. Vixie cron requires both if one ' +
        `of them starts with *. To require both, write the weekday as "+${weekday}".`,
    );
  return warnings;
}

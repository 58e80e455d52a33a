import { Cron } from 'croner';

export interface TimeValues {
  repeats: 'cron' | 'once';
  cron: string;
  /** The value of a `datetime-local` field, in `timezone`. */
  at: string;
  timezone: string;
}

export const LOCAL_ZONE = Intl.DateTimeFormat().resolvedOptions().timeZone;

export const inZone = (time: Date, timeZone?: string): string =>
  time.toLocaleString([], { timeZone, dateStyle: 'medium', timeStyle: 'long' });

/** The Swedish locale formats a date in the ISO order. */
export const toFieldValue = (time: string, timeZone: string): string =>
  new Date(time).toLocaleString('sv', { timeZone }).replace(' ', 'T');

/** Returns the next run times, with the library that the scheduler uses. Throws if the fields are not valid. */
export function nextTimes({ repeats, cron, at, timezone }: TimeValues): Date[] {
  inZone(new Date(), timezone);
  if (repeats === 'once')
    return at ? new Cron(at.length === 16 ? `${at}:00` : at, { timezone }).nextRuns(1, new Date(0)) : [];
  if (cron.includes(':')) throw new Error('A cron expression cannot contain a colon.');
  const times = new Cron(cron, { timezone, sloppyRanges: true }).nextRuns(3);
  if (times.length === 0) throw new Error('This expression never matches a future time.');
  return times;
}

import type { Message, Schedule, ScheduleDefinition } from '../api/connection.js';
import { type BodyValues, bodyValuesOf, parseBody, parseHeaders } from '../messages/body.js';
import type { TargetKind } from '../ui/form.js';
import { LOCAL_ZONE, nextTimes, type TimeValues, toFieldValue } from './schedule-times.js';

/** The fields of the schedule form. */
export interface ScheduleValues extends TimeValues, BodyValues {
  name: string;
  catchUp: Schedule['catchUp'];
  kind: TargetKind;
  target: string;
  routingKey: string;
  headers: string;
}

const NEW: ScheduleValues = {
  name: '',
  repeats: 'cron',
  cron: '0 3 * * *',
  at: '',
  timezone: LOCAL_ZONE,
  catchUp: 'latest',
  kind: 'queue',
  target: '',
  routingKey: '',
  headers: '',
  format: 'json',
  body: '{"report": "daily"}',
};

function timeValuesOf(schedule: Schedule): Partial<TimeValues> {
  if ('cron' in schedule) return { cron: schedule.cron, timezone: schedule.timezone };
  const timezone = schedule.displayTimezone ?? LOCAL_ZONE;
  return { repeats: 'once', at: toFieldValue(schedule.at, timezone), timezone };
}

export function valuesOf(schedule?: Schedule): ScheduleValues {
  if (!schedule) return NEW;
  const { name, catchUp, queue, exchange } = schedule;
  const message = schedule.message as Message;
  return {
    ...NEW,
    ...timeValuesOf(schedule),
    ...bodyValuesOf(message),
    name,
    catchUp,
    kind: queue === undefined ? 'exchange' : 'queue',
    target: queue ?? exchange ?? '',
    routingKey: message.routingKey ?? '',
    headers: message.headers ? JSON.stringify(message.headers) : '',
  };
}

/**
 * Keeps the stored time if the form still shows it. The field drops the milliseconds, and without them a one-off that
 * has already run would count as a new one and run again.
 */
function oneOffTime(values: ScheduleValues, stored?: Schedule): string | undefined {
  const isUnchanged =
    stored && 'at' in stored && toFieldValue(stored.at, values.timezone) === values.at.padEnd(19, ':00');
  return isUnchanged ? stored.at : nextTimes(values)[0]?.toISOString();
}

/** Applies the user's edits to a schedule. Whatever they have not edited stays as it is stored, including `paused`. */
export function definitionOf(edits: Partial<ScheduleValues>, stored?: Schedule): ScheduleDefinition {
  const before = valuesOf(stored);
  const values = { ...before, ...edits };
  const { repeats, cron, timezone, catchUp, kind, target, routingKey, headers, format } = values;
  // This throws if the time is not valid.
  nextTimes(values);
  const message: Message = {
    ...stored?.message,
    ...(format !== before.format && { contentType: undefined }),
    ...parseBody(values),
    routingKey: kind === 'exchange' ? routingKey : undefined,
    headers: parseHeaders(headers),
  };
  const when = repeats === 'once' ? { at: oneOffTime(values, stored), displayTimezone: timezone } : { cron, timezone };
  return { ...when, catchUp, [kind]: target, message, paused: stored?.paused };
}

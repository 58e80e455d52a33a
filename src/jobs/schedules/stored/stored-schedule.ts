import { restoreExactHeaders } from '../../../core/input/exact-integers.js';
import { parseDto } from '../../../core/input/parse-dto.js';
import { Message } from '../../../messaging/publish/message.dto.js';
import type { ScheduleRow } from '../../../stores/database/tables.js';
import { describeCron } from '../describe-cron.js';
import { Job } from '../job.js';
import type { AnyState, Definition } from '../schedule.dto.js';

export type ListedRow = Pick<ScheduleRow, 'id' | 'name' | 'definition' | 'paused' | 'due_at' | 'trouble'>;

export function definitionOf({ definition }: Pick<ScheduleRow, 'definition'>): Definition {
  return JSON.parse(definition) as Definition;
}

export function jobOf(row: Pick<ScheduleRow, 'id' | 'name' | 'definition' | 'message'>): Job {
  const { id, name, message: source } = row;
  const message: unknown = JSON.parse(source);
  restoreExactHeaders(message, source);
  return new Job({
    ...definitionOf(row),
    id,
    name,
    source,
    message: parseDto(Message, message),
  });
}

export function stateOf(row: ListedRow): AnyState {
  const { name, paused, due_at: dueAt, trouble } = row;
  const definition = definitionOf(row);
  return {
    name,
    source: 'api',
    ...definition,
    ...(definition.cron === undefined ? { description: `Once, at ${definition.at}` } : describeCron(definition.cron)),
    paused,
    nextRunAt: paused ? undefined : dueAt?.toISOString(),
    detail: trouble?.slice(trouble.indexOf(' ') + 1),
  } as AnyState;
}

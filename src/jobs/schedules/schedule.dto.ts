import { ApiExtraModels, ApiProperty, ApiPropertyOptional, getSchemaPath } from '@nestjs/swagger';
import { isTimeZone } from 'class-validator';
import { checkEntryName } from '../../core/config/config-file.js';
import { Bool, Field, Int, Nested, OneOf, Text } from '../../core/input/fields.js';
import { checkTime } from '../../core/input/time.js';
import { checkName } from '../../core/message/names.js';
import { Message } from '../../messaging/publish/message.dto.js';
import { RUN_STATUSES, type RunStatus } from './runs/run-event.js';

const CATCH_UPS = ['latest', 'none'] as const;
type CatchUp = (typeof CATCH_UPS)[number];
const DISPLAY_TIME_ZONE = 'The time zone in which the console shows `at`. It does not change when the schedule runs.';

const checkTimeZone = (zone: string): string | undefined =>
  isTimeZone(zone) ? undefined : 'must be an IANA time zone, such as Europe/Berlin';
const checkCron = (text: string): string | undefined =>
  /^[\t -~]{1,1000}$/.test(text) ? undefined : 'must be one line of up to 1,000 ASCII characters';

/** A name is limited to 200 bytes because the message id must also have space for the tick's time. */
export function checkScheduleName(name: string): string | undefined {
  if (/\p{Cc}/u.test(name)) return 'must not contain a control character';
  return Buffer.byteLength(name) <= 200 ? undefined : 'must be at most 200 bytes of UTF-8';
}

class JobFields {
  @Text(checkName, { description: 'Set either this or `queue`.' }) exchange?: string;
  @Text(checkName) queue?: string;
  @Nested(Message, { required: true, description: 'The same as for a publish, but without `messageId`.' })
  message!: Message;
  @OneOf(CATCH_UPS, {
    default: 'latest',
    description: 'Whether the newest tick that was missed during an outage still runs.',
  })
  catchUp!: CatchUp;
}

/** An entry of the config file. */
export class ScheduleEntry extends JobFields {
  @Text(checkEntryName, { required: true }) name!: string;
  @Text(undefined, { required: true }) cron!: string;
  @Text(checkTimeZone, { default: 'UTC' }) timezone!: string;
}

/** A response-only field. Requests accept and ignore it, so that a client can edit a response and save it again. */
const Ignored = (schema: object = { type: 'string' }): PropertyDecorator =>
  Field({ description: 'Ignored, so that a `GET` response can be saved again.' }, schema);

export class ScheduleRequest extends JobFields {
  @Text(checkCron, { description: 'Five fields, or six with seconds first. Set either this or `at`.' }) cron?: string;
  @Text(checkTimeZone, { description: 'The time zone of `cron`. UTC by default.' }) timezone?: string;
  @Text(checkTime, { description: 'Runs once, at this RFC 3339 time, or now if that has passed.' }) at?: string;
  @Text(checkTimeZone, { description: DISPLAY_TIME_ZONE }) displayTimezone?: string;
  @Bool({ default: false }) paused!: boolean;
  @Text(undefined, { description: 'If set, it must match the name in the path.' }) name?: string;
  @Ignored() source?: unknown;
  @Ignored() nextRunAt?: unknown;
  @Ignored() detail?: unknown;
  @Ignored() description?: unknown;
  @Ignored() warning?: unknown;
  @Ignored({ type: Object, additionalProperties: true }) lastRun?: unknown;
}

/** The fields of a request that are stored in addition to its message. */
export type Definition = Pick<
  ScheduleRequest,
  'cron' | 'timezone' | 'at' | 'displayTimezone' | 'exchange' | 'queue' | 'catchUp'
>;

const checkCursor = (text: string): string | undefined =>
  /^[\w-]{1,500}$/.test(text) ? undefined : 'must be the "next" of an earlier page';

export class RunsQuery {
  @Int(1, 500, { description: '100 by default.' }) limit?: number;
  @Text(checkCursor, { description: 'The `next` value of the previous page.' }) cursor?: string;
}

export class SchedulesQuery extends RunsQuery {
  @Text(checkScheduleName, { description: 'Only names that begin with this.' }) prefix?: string;
}

export class Run {
  @ApiProperty({ format: 'date-time' }) dueAt!: string;
  @ApiPropertyOptional({ format: 'date-time' }) publishedAt?: string;
  @ApiProperty({ example: 'nightly@2026-01-31T02:00:00.000Z' }) messageId!: string;
  @ApiProperty({ enum: RUN_STATUSES, description: 'Stays `published` if an AMQP client consumes the message.' })
  status!: RunStatus;
  @ApiProperty({ type: 'integer', description: 'How many times the message was delivered to a worker.' })
  attempts!: number;
  @ApiPropertyOptional({ format: 'date-time' }) finishedAt?: string;
  @ApiPropertyOptional() detail?: string;
}

export class Runs {
  @ApiProperty({ type: [Run], description: 'Newest first.' }) items!: Run[];
  @ApiPropertyOptional({ description: 'Pass it as `cursor` for the next page.' }) next?: string;
}

export class ScheduleResult {
  @ApiProperty({ format: 'date-time', description: 'When the tick was due.' }) tick!: string;
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiProperty({ description: '`confirmed`, `missed`, or an error code.', example: 'confirmed' }) outcome!: string;
  @ApiProperty({ example: 'nightly@2026-01-31T02:00:00.000Z' }) messageId!: string;
}

class CommonState {
  @ApiProperty() name!: string;
  @ApiProperty({ enum: ['api', 'config'], description: 'A schedule from `CONFIG_FILE` is read-only.' })
  source!: 'api' | 'config';
  @ApiPropertyOptional() exchange?: string;
  @ApiPropertyOptional() queue?: string;
  @ApiProperty({ description: 'When the schedule fires, in English.', example: 'At 03:00, Monday through Friday' })
  description!: string;
  @ApiProperty() paused!: boolean;
  @ApiProperty({ enum: CATCH_UPS }) catchUp!: CatchUp;
  @ApiPropertyOptional({
    format: 'date-time',
    description: 'Absent while the schedule is paused, and after its last run.',
  })
  nextRunAt?: string;
  @ApiPropertyOptional({ description: 'Why the current run is late, while it is being retried.' }) detail?: string;
  @ApiPropertyOptional() lastRun?: Run;
  @ApiPropertyOptional({
    type: Object,
    additionalProperties: true,
    description:
      'The message as it was saved. Omitted in lists, and for schedules from `CONFIG_FILE`, where it may contain a secret.',
  })
  message?: object;
}

export class ScheduleState extends CommonState {
  @ApiProperty() cron!: string;
  @ApiProperty() timezone!: string;
  @ApiPropertyOptional({ description: 'Present if another cron dialect reads the expression differently.' })
  warning?: string;
  @ApiPropertyOptional({
    description:
      'Only for schedules from `CONFIG_FILE`: the last tick that any replica fired since this replica started.',
  })
  lastResult?: ScheduleResult;
}

export class OneOffState extends CommonState {
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiPropertyOptional({ description: DISPLAY_TIME_ZONE }) displayTimezone?: string;
}

export type AnyState = ScheduleState | OneOffState;
export const ANY_STATE = { oneOf: [{ $ref: getSchemaPath(ScheduleState) }, { $ref: getSchemaPath(OneOffState) }] };

@ApiExtraModels(ScheduleState, OneOffState)
export class ScheduleStates {
  @ApiProperty({ type: 'array', items: ANY_STATE, description: 'Sorted by name.' }) items!: AnyState[];
  @ApiPropertyOptional({ description: 'Pass it as `cursor` for the next page.' }) next?: string;
}

export class Cancelled {
  @ApiProperty() name!: string;
  @ApiProperty({
    description: 'For a one-off schedule, true only if its message never was and never will be published.',
  })
  cancelled!: boolean;
}

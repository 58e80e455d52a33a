import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Bool, type Check, Field, Text } from '../../core/input/fields.js';
import { checkName, checkShortText } from '../../core/message/names.js';

export const HEADER_PREFIX = 'header.';
// About one delivery a day.
const MIN_RATE = 0.00001;
const MAX_RATE = 1_000_000;

const PAUSED = 'The gateway hands out nothing from the queue. Publishing and settling continue.';
const RATE = 'The most deliveries per second, over pulls, queue events and webhooks together. It may be a fraction.';
const ORDER_BY = '`routingKey` or `header.NAME`. Messages with the same value are handed out one at a time, in order.';

const checkRate: Check = (value) =>
  typeof value === 'number' && value >= MIN_RATE && value <= MAX_RATE
    ? undefined
    : `must be a number from ${MIN_RATE} to ${MAX_RATE}. To stop deliveries, set paused`;

const checkOrderBy: Check = (value) => {
  if (value === 'routingKey') return undefined;
  const header = typeof value === 'string' && value.startsWith(HEADER_PREFIX) ? value.slice(HEADER_PREFIX.length) : '';
  if (header === '' || !header.isWellFormed()) return 'must be "routingKey", or "header." and the name of a header';
  const tooLong = checkShortText(header);
  return tooLong && `has a header name that ${tooLong}`;
};

const checkPaused: Check = (value) => (typeof value === 'boolean' ? undefined : 'must be true or false');

function Clearable(check: Check, description: string, schema: object): PropertyDecorator {
  return Field(
    { description, check: (value) => (value === null ? undefined : check(value)) },
    { ...schema, nullable: true },
  );
}

/** The controls that are in effect for a queue. */
export class Controls {
  @ApiProperty({ description: PAUSED }) paused!: boolean;
  @ApiPropertyOptional({ description: RATE }) ratePerSecond?: number;
  @ApiPropertyOptional({ description: ORDER_BY }) orderBy?: string;
}

export class ControlsRequest {
  @Clearable(checkPaused, PAUSED, { type: 'boolean' }) paused?: boolean | null;
  @Clearable(checkRate, RATE, { type: 'number', minimum: MIN_RATE, maximum: MAX_RATE }) ratePerSecond?: number | null;
  @Clearable(checkOrderBy, ORDER_BY, { type: 'string' }) orderBy?: string | null;
}

const rateFromText = (text: string): unknown => (/^\d*\.?\d+$/.test(text) ? Number(text) : text);

/** An entry of `queues` in the config file. */
export class QueueEntry {
  @Text(checkName, { required: true }) name!: string;
  @Bool({ default: false }) paused!: boolean;
  @Field({ check: checkRate, fromText: rateFromText }, { type: 'number' }) ratePerSecond?: number;
  @Field({ check: checkOrderBy }, { type: 'string' }) orderBy?: string;
}

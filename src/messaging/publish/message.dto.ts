import { ApiExtraModels, ApiProperty, ApiPropertyOptional, getSchemaPath } from '@nestjs/swagger';
import { ANY_JSON, Bool, Field, Int, NestedList, OneOf, Text } from '../../core/input/fields.js';
import { checkTime } from '../../core/input/time.js';
import type { MessageFields } from '../../core/message/amqp-message.js';
import { checkConvertibleType } from '../../core/message/conversion.js';
import { Encoding, ENCODINGS } from '../../core/message/encode-body.js';
import { checkHeaders } from '../../core/message/field-table.js';
import { checkName, checkShortText } from '../../core/message/names.js';
import { ProblemDetails } from '../../http/problems/problem.dto.js';
import { MAX_DELAY_MS } from '../delay/ladder.js';

export const MAX_BATCH = 1000;

/** The fields that a raw publish accepts in its query string. */
export class MessageOptions implements MessageFields {
  @Text(checkShortText, { description: 'Empty by default. Not allowed when the target is a queue.' })
  routingKey?: string;
  @Text(checkShortText, { description: 'A UUID by default.' }) messageId?: string;
  @Text(checkTime, {
    description: 'An RFC 3339 time, stored with a precision of one second. The current time by default.',
  })
  timestamp?: string;
  @Text(checkShortText) correlationId?: string;
  @Text(checkName, { description: 'A queue that you may write to.' }) replyTo?: string;
  @Text((type) => checkShortText(type) ?? checkConvertibleType(type)) type?: string;
  @Text(checkShortText) appId?: string;
  @Int(0, 255) priority?: number;
  @Int(0, 2 ** 32 - 1, { description: 'The message expires after this long in a queue.' }) ttlMs?: number;
  @Bool({ default: true, description: 'Whether the broker writes the message to disk.' }) persistent!: boolean;
  @Bool({ default: true, description: 'If false, an unroutable message returns 200 with `routed: false`.' })
  mandatory!: boolean;
  @Int(0, MAX_DELAY_MS, { description: 'How long to wait before routing the message.' }) delayMs?: number;
  declare headers?: Record<string, unknown>;
}

export class RawOptions extends MessageOptions {
  @Bool({ description: 'Reads the request as a CloudEvent, in binary or structured mode.' }) cloudEvents?: boolean;
}

export class Message extends MessageOptions {
  @Field({ required: true, description: 'Any JSON value. Its keys and numbers are kept as you wrote them.' }, ANY_JSON)
  body: unknown;

  @OneOf(ENCODINGS, { description: 'By default `text` for a string and `json` for anything else.' })
  encoding?: Encoding;

  @Field(
    { description: 'Any JSON values, up to 60,000 bytes.', check: checkHeaders },
    { type: Object, additionalProperties: true },
  )
  declare headers?: Record<string, unknown>;

  @Text(checkShortText, { description: 'The default depends on `encoding`.' }) contentType?: string;
  @Text(checkShortText) contentEncoding?: string;
}

export class Batch {
  @NestedList(Message, 1, MAX_BATCH, { required: true }) messages!: Message[];
}

export class Published {
  @ApiProperty({ example: '0b9c3f0e-5a7d-4c1b-9f64-2d1e8a7b6c50' }) messageId!: string;
  @ApiPropertyOptional({ description: 'Whether the message reached a queue. Absent for a delayed message.' })
  routed?: boolean;
  @ApiPropertyOptional({ format: 'date-time', description: 'When a delayed message will be routed.' })
  deliverAt?: string;
}

export class BatchSuccess extends Published {
  @ApiProperty({ type: 'integer', enum: [200] }) status!: number;
}

@ApiExtraModels(BatchSuccess)
export class BatchResults {
  @ApiProperty({
    type: 'array',
    description: 'One result for each message, in the same order.',
    items: { oneOf: [{ $ref: getSchemaPath(BatchSuccess) }, { $ref: getSchemaPath(ProblemDetails) }] },
  })
  results!: { status: number }[];
}

import { ApiProperty } from '@nestjs/swagger';
import { Field, Int, Nested, OneOf, Text } from '../../core/input/fields.js';
import { QUOTE } from '../../core/input/json-scanner.js';
import { isValidExpiration, MAX_EXPIRATION_MS } from '../../core/message/amqp-message.js';
import { checkConvertibleType } from '../../core/message/conversion.js';
import { checkHeaders } from '../../core/message/field-table.js';
import { checkName, checkShortText } from '../../core/message/names.js';

export const ACK_MODES = [
  'ack_requeue_true',
  'ack_requeue_false',
  'reject_requeue_true',
  'reject_requeue_false',
] as const;
export const MAX_GET_COUNT = 10_000;

const checkExpiration = (text: string): string | undefined =>
  isValidExpiration(text) ? undefined : `must be a string of milliseconds, up to ${MAX_EXPIRATION_MS}`;
const checkTimestamp = (value: unknown): string | undefined =>
  (typeof value === 'bigint' || Number.isSafeInteger(value)) && (value as bigint) >= 0 && (value as bigint) < 2 ** 64
    ? undefined
    : 'must be a whole number from 0 to 2^64 - 1';
/** `MessageReader` does not parse the payload, so this checks its JSON source text. */
const checkPayload = (source: unknown): string | undefined =>
  (source as Buffer)[0] === QUOTE ? undefined : 'must be a string';

export class SnakeCaseProperties {
  @Text(checkShortText) content_type?: string;
  @Text(checkShortText) content_encoding?: string;
  @Field({ check: checkHeaders }, { type: Object, additionalProperties: true }) headers?: Record<string, unknown>;
  @Int(0, 2, { description: 'The message is persistent only with 2.' }) delivery_mode?: number;
  @Int(0, 255) priority?: number;
  @Text(checkShortText) correlation_id?: string;
  @Text((name) => (name === '' ? undefined : checkName(name))) reply_to?: string;
  @Text(checkExpiration) expiration?: string;
  @Text(checkShortText) message_id?: string;
  @Field({ check: checkTimestamp }, { type: 'integer', minimum: 0 }) timestamp?: number | bigint;
  @Text((type) => checkShortText(type) ?? checkConvertibleType(type)) type?: string;
  @Text(() => 'cannot be set, because the broker sees only the gateway’s own user', {
    description: 'Not supported. A message that sets it is refused.',
  })
  user_id?: string;
  @Text(checkShortText) app_id?: string;
  @Text(checkShortText) cluster_id?: string;
}

export class CompatiblePublish {
  @Nested(SnakeCaseProperties, { required: true, description: 'Unknown properties are ignored.' })
  properties!: SnakeCaseProperties;
  @Text(checkShortText, { required: true }) routing_key!: string;
  @Field({ required: true, check: checkPayload }, { type: 'string' }) payload!: Buffer;
  @OneOf(['string', 'base64'], { required: true }) payload_encoding!: string;
}

export class CompatibleGet {
  @Int(-1, Number.MAX_SAFE_INTEGER, {
    required: true,
    description: 'A response contains at most 10,000 messages or 16 MiB.',
  })
  count!: number;
  @OneOf(ACK_MODES, { required: true }) ackmode!: (typeof ACK_MODES)[number];
  @OneOf(['auto', 'base64'], { required: true }) encoding!: string;
  @Int(0, Number.MAX_SAFE_INTEGER, { description: 'Truncates each payload to this many bytes.' }) truncate?: number;
}

export class Routed {
  @ApiProperty() routed!: boolean;
}

export class GotMessage {
  @ApiProperty({ type: 'integer' }) payload_bytes!: number;
  @ApiProperty() redelivered!: boolean;
  @ApiProperty() exchange!: string;
  @ApiProperty() routing_key!: string;
  @ApiProperty({ type: 'integer', description: 'The number of ready messages behind this one.' })
  message_count!: number;
  @ApiProperty({
    description: 'An empty array if the message has no properties, as in RabbitMQ.',
    oneOf: [
      { type: 'object', additionalProperties: true },
      { type: 'array', items: {} },
    ],
  })
  properties!: object;
  @ApiProperty() payload!: string;
  @ApiProperty({ enum: ['string', 'base64'] }) payload_encoding!: string;
}

export class CompatibleError {
  @ApiProperty({ example: 'bad_request' }) error!: string;
  @ApiProperty({ description: 'The cause, and for a publish whether a retry is safe.' }) reason!: string;
}

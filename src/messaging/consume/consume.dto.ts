import { ApiExtraModels, ApiProperty, ApiPropertyOptional, getSchemaPath } from '@nestjs/swagger';
import { ANY_JSON, Bool, Int, OneOf, Text, TextList } from '../../core/input/fields.js';
import { ENCODINGS } from '../../core/message/encode-body.js';
import { ProblemDetails } from '../../http/problems/problem.dto.js';

// The effective limit is MAX_LEASE_MS, which `Leases` checks.
const LeaseMs = (description: string, required = false): PropertyDecorator =>
  Int(100, 86_400_000, { description, required });

const MaxAttempts = (): PropertyDecorator =>
  Int(1, 1_000_000, {
    description: 'If set, an expired lease counts as a failed attempt, like a `retry` with this `maxAttempts`.',
  });

export class EncodingOption {
  @OneOf(['base64'], { description: 'Returns the exact bytes of every body, as base64.' }) encoding?: 'base64';
}

export class EventOptions extends EncodingOption {
  @Text(undefined, { description: 'A token from POST /v1/tokens, for clients that cannot set a header.' })
  access_token?: string;
}

export const checkReceipt = (text: string): string | undefined =>
  text.length <= 255 ? undefined : 'is too long to be a receipt';

export class PullRequest extends EncodingOption {
  @TextList(checkReceipt, 0, 1000, { description: 'Receipts to ack first, so that each job needs only one request.' })
  ack?: string[];
  @Int(1, 1000, { default: 1, description: 'The most messages to return.' }) max!: number;
  @Int(0, 60_000, { default: 20_000, description: 'How long to wait if no message is ready.' }) waitMs!: number;
  @LeaseMs('How long you have to settle each message: 30,000 by default, at most MAX_LEASE_MS.') leaseMs?: number;
  @MaxAttempts() maxAttempts?: number;
  @Bool({ default: false, description: 'Acks once the response is written. A message can then be lost.' })
  autoAck!: boolean;
}

export class QueueEventsQuery extends EventOptions {
  @Int(1, 1000, { description: 'The most unsettled messages at once: 10 by default, 500 with autoAck.' })
  prefetch?: number;
  @LeaseMs('How long you have to settle each message: 30,000 by default, at most MAX_LEASE_MS.') leaseMs?: number;
  @MaxAttempts() maxAttempts?: number;
  @Bool({ default: false, description: 'Acks once an event is written. A message can then be lost.' })
  autoAck!: boolean;
}

export class Receipts {
  @TextList(checkReceipt, 0, 1000, { required: true, description: 'The receipts of deliveries from this queue.' })
  receipts!: string[];
}

export class ExtendRequest extends Receipts {
  @LeaseMs('The lease ends this long from now, and at most MAX_LEASE_MS after delivery.', true) leaseMs!: number;
}

class Death {
  @ApiPropertyOptional() reason?: string;
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiProperty({ type: 'integer' }) attempts!: number;
}

/** The shape of `deliveryJson`'s output, for OpenAPI. */
export class Delivery {
  @ApiProperty({ example: 'orders' }) exchange!: string;
  @ApiProperty({ example: 'order.created' }) routingKey!: string;
  @ApiProperty({ ...ANY_JSON, example: { id: 7 } }) body: unknown;
  @ApiProperty({ enum: ENCODINGS }) encoding!: string;
  @ApiProperty({ type: Object, additionalProperties: true }) headers!: object;
  @ApiProperty({ description: 'Whether the broker has delivered this copy before.' }) redelivered!: boolean;
  @ApiProperty({ type: 'integer', description: 'Starts at 1, and increases with each retry.', example: 1 })
  attempt!: number;
  @ApiPropertyOptional({
    type: 'integer',
    description: 'On a quorum queue: how many times the broker has delivered this copy before.',
  })
  deliveryCount?: number;
  @ApiProperty() persistent!: boolean;
  @ApiPropertyOptional({ description: 'Use it to settle this delivery, on any replica.' }) receipt?: string;
  @ApiPropertyOptional({ format: 'date-time' }) leaseExpiresAt?: string;
  @ApiPropertyOptional({ description: 'Present on a message in a dead queue.' }) dead?: Death;
  @ApiPropertyOptional() messageId?: string;
  @ApiPropertyOptional({ format: 'date-time' }) timestamp?: string;
  @ApiPropertyOptional() contentType?: string;
  @ApiPropertyOptional() contentEncoding?: string;
  @ApiPropertyOptional() correlationId?: string;
  @ApiPropertyOptional() replyTo?: string;
  @ApiPropertyOptional() type?: string;
  @ApiPropertyOptional() appId?: string;
  @ApiPropertyOptional() userId?: string;
  @ApiPropertyOptional({ type: 'integer' }) priority?: number;
  @ApiPropertyOptional({ type: 'integer' }) ttlMs?: number;
}

export class Settled {
  @ApiProperty({ type: 'integer', enum: [200] }) status!: number;
  @ApiProperty() receipt!: string;
  @ApiPropertyOptional({ format: 'date-time', description: 'Present after an extend.' }) leaseExpiresAt?: string;
  @ApiPropertyOptional({ enum: ['retried', 'dead'], description: 'Present after a retry.' }) outcome?: string;
}

export class NotSettled extends ProblemDetails {
  @ApiProperty() receipt!: string;
}

const RESULTS = {
  type: 'array' as const,
  description: 'One result per receipt, in order. An expired, settled or unknown receipt returns 410 `lease-lost`.',
  items: { oneOf: [{ $ref: getSchemaPath(Settled) }, { $ref: getSchemaPath(NotSettled) }] },
};

@ApiExtraModels(Settled, NotSettled)
export class SettleResults {
  @ApiProperty(RESULTS) results!: { status: number }[];
}

export class Pulled {
  @ApiProperty({ type: [Delivery] }) messages!: Delivery[];
  @ApiPropertyOptional({ ...RESULTS, description: `Present if the pull has \`ack\`. ${RESULTS.description}` })
  acked?: { status: number }[];
}

import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Bool, Field, Int, NestedList, OneOf, Text } from '../../core/input/fields.js';
import { checkArguments } from '../../core/message/field-table.js';
import { checkName, checkShortText } from '../../core/message/names.js';

const MAX_TIMER_MS = 2 ** 32 - 1;
// RabbitMQ's own limit.
const MAX_SEGMENT_BYTES = 3_000_000_000;
const QUEUE_TYPES = ['classic', 'quorum', 'stream'] as const;

const Arguments = (): PropertyDecorator =>
  Field(
    { description: 'AMQP arguments, as the broker names them.', check: checkArguments },
    { type: Object, additionalProperties: true },
  );

function checkExchangeType(type: string): string | undefined {
  return /^(direct|fanout|topic|headers|x-[\w-]{1,100})$/.test(type)
    ? undefined
    : 'must be direct, fanout, topic, headers or a plugin’s x-… type';
}

export class BindingRequest {
  @Text(checkName, { required: true, description: 'The exchange that messages come from.' }) source!: string;
  @Text(checkShortText, { default: '', description: 'A key, or a pattern on a topic exchange.' }) routingKey!: string;
  @Arguments() arguments?: Record<string, unknown>;
}

class DeclarationRequest {
  @Bool({ default: true, description: 'Whether it survives a broker restart.' }) durable!: boolean;
  @Bool({ default: false, description: 'Whether the broker deletes it when its last consumer or binding is removed.' })
  autoDelete!: boolean;
  @Arguments() arguments?: Record<string, unknown>;
}

export class ExchangeRequest extends DeclarationRequest {
  @Text(checkExchangeType, { default: 'topic', description: 'direct, fanout, topic, headers or a plugin’s type.' })
  type!: string;
  @Bool({ default: false, description: 'Whether only other exchanges may send to it.' }) internal!: boolean;
  @Text(checkName, { description: 'The exchange that receives the messages that no binding matches.' })
  alternateExchange?: string;
}

export class QueueRequest extends DeclarationRequest {
  @OneOf(QUEUE_TYPES, { description: 'Defaults to the vhost’s default queue type, normally classic.' }) type?: string;
  @Int(0, MAX_TIMER_MS, { description: 'Messages expire after this long.' }) messageTtlMs?: number;
  @Int(1, MAX_TIMER_MS, { description: 'The broker deletes the queue after it has been unused for this long.' })
  expiresMs?: number;
  @Int(0, Number.MAX_SAFE_INTEGER) maxLength?: number;
  @Int(0, Number.MAX_SAFE_INTEGER) maxLengthBytes?: number;
  @OneOf(['drop-head', 'reject-publish', 'reject-publish-dlx'], {
    description: 'What happens to a new message when the queue is full.',
  })
  overflow?: string;
  @Int(1, 255) maxPriority?: number;
  @Text((name) => (name === '' ? undefined : checkName(name)), {
    description: 'The exchange that receives expired, rejected and overflowing messages.',
  })
  deadLetterExchange?: string;

  @Text(checkShortText) deadLetterRoutingKey?: string;
  @Int(0, 2 ** 31 - 1, { description: 'How many times a quorum queue lets a message be requeued.' })
  deliveryLimit?: number;
  @Bool() singleActiveConsumer?: boolean;
  @Int(1000, Number.MAX_SAFE_INTEGER, {
    description: 'A stream keeps messages for at least this long. It removes them one whole segment at a time.',
  })
  maxAgeMs?: number;
  @Int(1, MAX_SEGMENT_BYTES, { description: 'The size at which a stream starts a new segment: 500 MB by default.' })
  maxSegmentSizeBytes?: number;
  @NestedList(BindingRequest, 0, 100) bindings?: BindingRequest[];
}

export class DeleteExchangeQuery {
  @Bool({ default: false, description: 'Delete only if the exchange has no bindings, or the queue has no consumers.' })
  ifUnused!: boolean;
}

export class DeleteQueueQuery extends DeleteExchangeQuery {
  @Bool({ default: false, description: 'Delete only if the queue has no ready messages.' }) ifEmpty!: boolean;
}

export class PageQuery {
  @Int(1, 500, { default: 100 }) limit!: number;
  @Text((text) => (/^\d{1,9}$/.test(text) ? undefined : 'must be the "next" of an earlier page'), {
    description: 'The `next` value of the previous page.',
  })
  cursor?: string;
}

export class Named {
  @ApiProperty() name!: string;
}

export class QueueInfo extends Named {
  @ApiProperty({ type: 'integer', description: 'Messages waiting in the queue, excluding leased messages.' })
  ready!: number;
  @ApiPropertyOptional({
    type: 'integer',
    description: 'With `orderBy`: messages that wait in a replica for their turn. They are not counted in `ready`.',
  })
  held?: number;
  @ApiProperty({ type: 'integer' }) consumers!: number;
}

export class DeletedQueue extends Named {
  @ApiProperty({ type: 'integer', description: 'The number of messages deleted with the queue.' }) deleted!: number;
}

export class Purged {
  @ApiProperty({ type: 'integer' }) purged!: number;
}

export class Done {}

export class ListedExchange extends Named {
  @ApiProperty() type!: string;
  @ApiProperty() durable!: boolean;
  @ApiProperty() autoDelete!: boolean;
  @ApiProperty() internal!: boolean;
}

export class ListedQueue extends QueueInfo {
  @ApiProperty() type!: string;
  @ApiProperty() durable!: boolean;
  @ApiProperty() autoDelete!: boolean;
  @ApiProperty({ type: 'integer', description: 'Messages that are delivered and not yet settled.' }) unacked!: number;
  @ApiProperty({ description: 'Acks per second by all clients, from the broker’s latest sample.' }) ackRate!: number;
}

class ListedBinding {
  @ApiProperty() source!: string;
  @ApiProperty() routingKey!: string;
  @ApiProperty({ type: Object, additionalProperties: true }) arguments!: object;
}

export class Bindings {
  @ApiProperty({ type: [ListedBinding] }) items!: ListedBinding[];
}

class Page {
  @ApiPropertyOptional({ description: 'Pass it as `cursor` for the next page.' }) next?: string;
}

export class QueuePage extends Page {
  @ApiProperty({ type: [ListedQueue] }) items!: ListedQueue[];
  @ApiPropertyOptional({ description: 'Present if the broker does not provide some of the figures.' }) detail?: string;
}

export class ExchangePage extends Page {
  @ApiProperty({ type: [ListedExchange] }) items!: ListedExchange[];
}

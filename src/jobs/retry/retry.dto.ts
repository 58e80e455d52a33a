import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Int, Nested, OneOf, Text } from '../../core/input/fields.js';
import { checkName, checkShortText } from '../../core/message/names.js';
import { checkReason, Choice, ExactChoice, Reason } from '../../messaging/browse/browse.dto.js';
import { Delivery, Receipts } from '../../messaging/consume/consume.dto.js';
import { MAX_DELAY_MS } from '../../messaging/delay/ladder.js';

export class RetryRequest extends Receipts {
  @Int(0, MAX_DELAY_MS, { description: 'By default 1 s, doubling with each attempt up to 15 min, with jitter.' })
  delayMs?: number;
  @Int(1, 1_000_000, {
    default: 5,
    description: 'A message that has failed this many attempts goes to `{queue}.dead`.',
  })
  maxAttempts!: number;
  @Text(checkReason, { description: 'Shown on the dead message.' }) reason?: string;
}

const RedriveMax = (): PropertyDecorator =>
  Int(1, 100_000, { default: 1000, description: 'The most messages to move.' });

export class SelectiveRedrive extends Choice {
  @RedriveMax() max!: number;
  @Reason() reason?: string;
}

export class BodyEdit {
  @Text(undefined, { required: true, description: 'The new body, as a string even if it is JSON.' }) body!: string;
  @OneOf(['text', 'base64'], { default: 'text', description: 'Text is encoded as UTF-8.' })
  encoding!: 'text' | 'base64';
  @Text(checkShortText, { description: 'By default, the message keeps its content type.' }) contentType?: string;
}

export class RedriveRequest extends ExactChoice {
  @RedriveMax() max!: number;
  @Reason() reason?: string;
  @Nested(BodyEdit, {
    description: 'Replaces the body. It needs exactly one of `fingerprints`, and the `write` scope for the queue.',
  })
  edit?: BodyEdit;
  @Text(checkName, {
    description:
      'A queue that the broker dead-letters into. Only messages that came from the queue in the path are moved.',
  })
  from?: string;
}

export class Redriven {
  @ApiProperty({ type: 'integer' }) moved!: number;
  @ApiPropertyOptional({ description: 'Advice, if the request looks like a mistake.' }) detail?: string;
}

export class MoveRequest extends ExactChoice {
  @Text(checkName, { required: true, description: 'The queue that receives the messages.' }) to!: string;
  @Int(1, Number.MAX_SAFE_INTEGER, { description: 'The most messages to move. By default, all that are ready.' })
  max?: number;
}

export class Moved {
  @ApiProperty({ type: 'integer' }) moved!: number;
}

export class RedrivenDelays {
  @ApiProperty({ type: 'integer' }) moved!: number;
  @ApiProperty({ type: 'integer', description: 'Selected messages that stay because their target still refuses them.' })
  refused!: number;
}

export class DelayCounts {
  @ApiProperty({ type: 'integer', description: 'Delayed and retried messages that are still in the delay queues.' })
  waiting!: number;
  @ApiProperty({ type: 'integer' }) undeliverable!: number;
}

class DelayTarget {
  @ApiPropertyOptional() queue?: string;
  @ApiPropertyOptional() exchange?: string;
  @ApiPropertyOptional() routingKey?: string;
}

class UndeliverableMessage extends Delivery {
  @ApiProperty() target!: DelayTarget;
  @ApiProperty({ description: 'The error code of the failed publish to the target.', example: 'unroutable' })
  reason!: string;
}

export class PeekedDelays {
  @ApiProperty({ type: [UndeliverableMessage] }) messages!: UndeliverableMessage[];
}

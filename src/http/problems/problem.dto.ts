import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { PROBLEMS } from '../../core/problem/problem.js';

const STATUSES = [...new Set(Object.values(PROBLEMS).map(([status]) => status))];

export class FieldError {
  @ApiProperty({ example: 'routing_key', description: 'For `schema-violation`, a JSON pointer into the body.' })
  field!: string;
  @ApiProperty({ example: 'is unknown: did you mean routingKey?' }) message!: string;
  @ApiPropertyOptional({ type: 'integer', description: 'For `schema-violation` in a batch, the index of the message.' })
  index?: number;
}

export class ProblemDetails {
  @ApiProperty({ example: 'urn:hopgate:problem:unroutable' }) type!: string;
  @ApiProperty({ example: 'Unroutable message' }) title!: string;
  @ApiProperty({ type: 'integer', enum: STATUSES, example: 422 }) status!: number;
  @ApiProperty({ enum: Object.keys(PROBLEMS), example: 'unroutable' }) code!: string;
  @ApiProperty({ description: 'What happened, and what to do next.' }) detail!: string;
  @ApiPropertyOptional({ type: [FieldError] }) errors?: FieldError[];
  @ApiPropertyOptional({
    enum: ['no', 'maybe'],
    description:
      'Set on a failed publish. `no`: the message is in no queue, so a retry is safe. `maybe`: a retry can duplicate it.',
  })
  published?: string;
  @ApiPropertyOptional({
    type: 'array',
    items: { type: 'object', additionalProperties: true },
    description: 'The results of `ack`, if a pull failed after processing it. If this is absent, nothing was acked.',
  })
  acked?: object[];
}

import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { Field, Text } from '../../../core/input/fields.js';
import { checkHeaders } from '../../../core/message/field-table.js';
import { checkShortText } from '../../../core/message/names.js';

export class PreviewRequest {
  @Text(checkShortText, { default: '' }) routingKey!: string;
  @Field(
    { description: 'Only a headers exchange routes by these.', check: checkHeaders },
    { type: Object, additionalProperties: true },
  )
  headers?: Record<string, unknown>;
}

export class Preview {
  @ApiProperty({ type: [String], description: 'The queues that the message would reach, of those that you may see.' })
  queues!: string[];
  @ApiProperty({ type: 'integer', description: 'How many queues it would reach that you may not see.' })
  hiddenQueues!: number;
  @ApiProperty({ description: 'Whether a live subscription would receive it.' }) subscribed!: boolean;
  @ApiPropertyOptional({ description: 'Present if the message could also reach other queues. It says why.' })
  detail?: string;
}

import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

export const WEBHOOK_OUTCOMES = ['delivered', 'retried', 'postponed', 'dead'] as const;
export type WebhookOutcome = (typeof WEBHOOK_OUTCOMES)[number];

export class WebhookResult {
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiProperty({ enum: WEBHOOK_OUTCOMES, description: '`postponed` does not count as an attempt.' })
  outcome!: WebhookOutcome;
  @ApiProperty({ example: 'HTTP 204' }) detail!: string;
}

export class WebhookState {
  @ApiProperty() name!: string;
  @ApiProperty() queue!: string;
  @ApiProperty({ description: 'The origin of the webhook’s URL. The rest is omitted because it may be secret.' })
  target!: string;
  @ApiProperty({
    enum: ['running', 'paused', 'waiting'],
    description:
      '`paused`: the target is down, or refuses the gateway. `waiting`: the queue is paused or cannot be read.',
  })
  state!: string;

  @ApiPropertyOptional({ description: 'Why the webhook is waiting or paused.' }) detail?: string;
  @ApiProperty({ type: 'integer' }) inFlight!: number;
  @ApiPropertyOptional() lastResult?: WebhookResult;
  @ApiPropertyOptional({ format: 'date-time', description: 'Present only while the webhook is paused.' })
  nextProbeAt?: string;
}

export class WebhookStates {
  @ApiProperty({ type: [WebhookState] }) items!: WebhookState[];
}

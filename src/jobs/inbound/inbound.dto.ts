import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';

export const INBOUND_OUTCOMES = [
  'published',
  'duplicate',
  'unrouted',
  'handshake',
  'unauthenticated',
  'unread',
  'invalid',
  'failed',
] as const;
export type InboundOutcome = (typeof INBOUND_OUTCOMES)[number];

export class Received {
  @ApiPropertyOptional({ description: 'The provider’s delivery id, if it sent one.' }) messageId?: string;
  @ApiPropertyOptional({ description: 'False if the event was not routed to any queue.' }) routed?: boolean;
  @ApiPropertyOptional({ description: 'True if the delivery id was seen before, so nothing was published.' })
  duplicate?: boolean;
  @ApiPropertyOptional({ description: 'The response to Slack’s URL verification.' }) challenge?: string;
}

export class InboundResult {
  @ApiProperty({ format: 'date-time' }) at!: string;
  @ApiProperty({ enum: INBOUND_OUTCOMES }) outcome!: InboundOutcome;
  @ApiPropertyOptional({ example: 'github.push' }) routingKey?: string;
  @ApiPropertyOptional() messageId?: string;
  @ApiPropertyOptional({ description: 'Why the call was refused or failed.' }) detail?: string;
}

export class InboundState {
  @ApiProperty() name!: string;
  @ApiProperty() provider!: string;
  @ApiPropertyOptional() exchange?: string;
  @ApiPropertyOptional() queue?: string;
  @ApiProperty({ type: [InboundResult], description: 'Up to ten results from this replica, newest first.' })
  lastResults!: InboundResult[];
}

export class InboundStates {
  @ApiProperty({ type: [InboundState] }) items!: InboundState[];
}

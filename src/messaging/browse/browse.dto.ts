import { ApiProperty } from '@nestjs/swagger';
import { Int, TextList } from '../../core/input/fields.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { checkShortText } from '../../core/message/names.js';
import { Delivery, EncodingOption } from '../consume/consume.dto.js';
import { QUORUM_WINDOW } from './scan-pass.js';

export class PeekRequest extends EncodingOption {
  @Int(1, QUORUM_WINDOW, { default: 10, description: 'The most messages to show, as far as they fit in 16 MiB.' })
  max!: number;
}

export class Peeked {
  @ApiProperty({ type: [Delivery], description: 'From the head of the queue, with no receipts.' })
  messages!: Delivery[];
}

export class Choice {
  @TextList(checkShortText, 1, 1000, { description: 'Only the messages with these ids.' }) messageIds?: string[];
}

/** With no ids, every message is chosen. */
export function chosenBy({ messageIds }: Choice): (message: Incoming) => boolean {
  const ids = new Set<string | undefined>(messageIds);
  return ({ properties }) => messageIds === undefined || ids.has(properties.messageId);
}

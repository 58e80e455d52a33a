import { ApiProperty } from '@nestjs/swagger';
import { Int, TextList } from '../../core/input/fields.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { checkShortText } from '../../core/message/names.js';
import { readable } from '../../core/message/short-text.js';
import { Delivery, EncodingOption } from '../consume/consume.dto.js';
import { QUORUM_WINDOW } from './scan-pass.js';

export class PeekRequest extends EncodingOption {
  @Int(1, QUORUM_WINDOW, { default: 10, description: 'The most messages to return, up to 16 MiB in total.' })
  max!: number;
}

export class Peeked {
  @ApiProperty({ type: [Delivery], description: 'The messages at the head of the queue, without receipts.' })
  messages!: Delivery[];
}

export class Choice {
  @TextList(checkShortText, 1, 1000, { description: 'Selects only the messages with these ids.' })
  messageIds?: string[];
}

/** Returns a filter for `messageIds`. If that field is absent, every message matches. */
export function chosenBy({ messageIds }: Choice): (message: Incoming) => boolean {
  const ids = new Set<string | undefined>(messageIds);
  return ({ properties }) => messageIds === undefined || ids.has(readable(properties.messageId));
}

import { ApiProperty, ApiPropertyOptional } from '@nestjs/swagger';
import { reasonOf } from '../../broker/dialect/deaths.js';
import { Bool, Int, Text, TextList } from '../../core/input/fields.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { checkShortText } from '../../core/message/names.js';
import { readable } from '../../core/message/short-text.js';
import { Delivery, EncodingOption } from '../consume/consume.dto.js';
import { checkFingerprint } from './fingerprints.js';
import { QUORUM_WINDOW } from './scan-pass.js';

export const checkReason = (text: string): string | undefined =>
  Buffer.byteLength(text) <= 1024 ? undefined : 'must be at most 1,024 bytes';

const MessageIds = (): PropertyDecorator =>
  TextList(checkShortText, 1, 1000, { description: 'Selects only the messages with these ids.' });

export const Reason = (): PropertyDecorator =>
  Text(checkReason, { description: 'Selects only the messages whose reason contains this text.' });

export const DEFAULT_PEEK_MAX = 10;

export class HeadRequest extends EncodingOption {
  @Int(1, QUORUM_WINDOW, {
    default: DEFAULT_PEEK_MAX,
    description: 'The most messages to return, up to 16 MiB in total.',
  })
  max!: number;
}

export class PeekRequest extends EncodingOption {
  // The default is only documented here. `Peeker` applies it, because it depends on the rest of the request.
  @ApiProperty({ required: false, default: DEFAULT_PEEK_MAX })
  @Int(1, Number.MAX_SAFE_INTEGER, {
    description:
      'The most messages to return. A JSON response has up to 1,000 and up to 16 MiB, and its default is at least ' +
      'the number of `messageIds`. An NDJSON response has no limit, and ignores the default.',
  })
  max?: number;
  @MessageIds() messageIds?: string[];
  @Reason() reason?: string;
  @Bool({ default: false, description: 'Adds a `fingerprint` to each message.' }) withFingerprints!: boolean;
}

class PeekedDelivery extends Delivery {
  @ApiPropertyOptional({ description: 'Selects exactly this message in a purge, a move or a redrive.' })
  fingerprint?: string;
}

export class Peeked {
  @ApiProperty({ type: [PeekedDelivery], description: 'The first matching messages, without receipts.' })
  messages!: PeekedDelivery[];
}

export class Choice {
  @MessageIds() messageIds?: string[];
}

export class ExactChoice extends Choice {
  @TextList(checkFingerprint, 1, 1000, {
    description: 'Selects one message for each of these fingerprints from a peek.',
  })
  fingerprints?: string[];
}

/** Returns a filter for `messageIds`. If that field is absent, every message matches. */
export function chosenBy({ messageIds }: Choice): (message: Incoming) => boolean {
  const ids = new Set<string | undefined>(messageIds);
  return ({ properties }) => messageIds === undefined || ids.has(readable(properties.messageId));
}

/** Returns a filter for `messageIds` and `reason`, or undefined if both are absent. */
export function matchOf(choice: Choice & { reason?: string }): ((message: Incoming) => boolean) | undefined {
  const { messageIds, reason } = choice;
  if (messageIds === undefined && reason === undefined) return undefined;
  const isChosen = chosenBy(choice);
  return (message) => isChosen(message) && reasonOf(message).includes(reason ?? '');
}

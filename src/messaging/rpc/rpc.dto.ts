import { checkReceipt } from '../consume/consume.dto.js';
import { Int, Nested, Text } from '../../core/input/fields.js';
import { Problem } from '../../core/problem/problem.js';
import { Message } from '../publish/message.dto.js';

export class RequestMessage extends Message {
  @Int(1, 60_000, {
    default: 10_000,
    description: 'How long to wait for the reply. The request also expires in its queue after this time.',
  })
  timeoutMs!: number;
}

export class ReplyRequest {
  @Text(checkReceipt, { required: true, description: 'The receipt of the request that you are answering.' })
  receipt!: string;
  @Nested(Message, { required: true }) message!: Message;
}

/** Refuses the message fields that a route does not support, and reports the reason for each. */
export function refuseFields(
  message: Partial<Message>,
  prefix: string,
  reasons: Partial<Record<keyof Message, string>>,
): void {
  const given = Object.entries(reasons).filter(([field]) => message[field as keyof Message] !== undefined);
  if (given.length === 0) return;
  throw Problem.ofFields(
    given.map(([field, reason]) => ({ field: prefix + field, message: `cannot be set here: ${reason}` })),
  );
}

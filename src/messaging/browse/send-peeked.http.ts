import type { FastifyReply } from 'fastify';
import { runInSlices, type Steps } from '../../core/input/steps.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { joinText, type Text } from '../../core/message/text.js';
import { deliverySteps } from '../../core/message/to-delivery.js';
import type { LineResponse } from '../../http/responses/line-response.js';
import type { MessageResponses } from '../../http/responses/message-responses.js';
import type { EncodingOption } from '../consume/consume.dto.js';
import { sizeOf } from './scan-pass.js';

export interface PeekedMessage {
  message: Incoming;
  /** Extra fields for the message's JSON. */
  more?: object;
}

const bytesOf = (shown: PeekedMessage[]): number => shown.reduce((sum, { message }) => sum + sizeOf(message), 0);

function* render(shown: PeekedMessage[], exactBytes: boolean): Steps<Text[]> {
  const texts: Text[] = [];
  for (const { message, more } of shown) {
    texts.push(yield* deliverySteps(message, exactBytes, more));
    yield;
  }
  return texts;
}

export function sendPeeked(
  responses: MessageResponses,
  reply: FastifyReply,
  shown: PeekedMessage[],
  { encoding }: EncodingOption,
): Promise<void> {
  return responses.send(reply, bytesOf(shown), async () => {
    const texts = await runInSlices(render(shown.splice(0), encoding === 'base64'));
    return joinText(['{"messages":[', joinText(texts, ','), ']}']);
  });
}

export function sendPeekedLines(
  lines: LineResponse,
  shown: PeekedMessage[],
  { encoding }: EncodingOption,
): Promise<void> {
  return lines.write(bytesOf(shown), () => runInSlices(render(shown.splice(0), encoding === 'base64')));
}

import type { FastifyReply } from 'fastify';
import { joinText, toBuffers } from '../../../core/message/text.js';
import type { MessageResponses } from '../../../http/responses/message-responses.js';
import type { PullResult } from './pull.service.js';
import { render } from '../render.js';

/** Writes a pull's response, and reports to the pull whether it reached the socket. */
export async function sendPulled(
  responses: MessageResponses,
  reply: FastifyReply,
  pulled: PullResult,
  exactBytes: boolean,
): Promise<void> {
  const messages = await render(pulled.deliveries, exactBytes, pulled.leases);
  const ending = pulled.acked ? `],"acked":${JSON.stringify(pulled.acked)}}` : ']}';
  const body = toBuffers(joinText(['{"messages":[', joinText(messages.splice(0), ','), ending]));
  pulled.finish(await responses.write(reply, body));
}

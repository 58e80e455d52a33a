import type { FastifyRequest } from 'fastify';
import { Steps } from '../../core/input/steps.js';
import type { Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { forRequest, withAdvice } from '../publish/advice.js';
import { copyTrace, type Draft, draftOfJson } from '../publish/draft.js';
import { readMessages } from '../publish/read-messages.http.js';
import { refuseFields, ReplyRequest, RequestMessage } from './rpc.dto.js';

export async function readRequest(
  target: Target,
  request: FastifyRequest,
): Promise<{ draft: Draft; timeoutMs: number }> {
  if (request.headers['idempotency-key'] !== undefined)
    throw Problem.invalid('Idempotency-Key', 'cannot be set here: replies are not stored');
  return withAdvice(forRequest, () =>
    readMessages(request, RequestMessage, 'single', (message) => requestOf(target, request, message)),
  );
}

export async function readReply(queue: string, request: FastifyRequest): Promise<{ draft: Draft; receipt: string }> {
  return readMessages(request, ReplyRequest, 'reply', (reply) => replyOf(queue, request, reply));
}

function* requestOf(
  target: Target,
  request: FastifyRequest,
  message: RequestMessage,
): Steps<{ draft: Draft; timeoutMs: number }> {
  const draft = yield* draftOfJson(target, message);
  copyTrace([draft], request.headers);
  return { draft, timeoutMs: message.timeoutMs };
}

function* replyOf(
  queue: string,
  request: FastifyRequest,
  { receipt, message }: ReplyRequest,
): Steps<{ draft: Draft; receipt: string }> {
  const fromRequest = 'it is taken from the request';
  refuseFields(message, 'message.', {
    routingKey: fromRequest,
    correlationId: fromRequest,
    delayMs: 'a reply is sent at once',
  });
  const draft = yield* draftOfJson({ kind: 'queue', name: queue }, message, 'message');
  copyTrace([draft], request.headers);
  return { draft, receipt };
}

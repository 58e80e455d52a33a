import type { FastifyRequest } from 'fastify';
import type { Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { advising, forRequest } from '../publish/advice.js';
import { copyTrace, type Draft, draftOfJson } from '../publish/draft.js';
import { readMessages } from '../publish/read-messages.http.js';
import { refuseFields, ReplyRequest, RequestMessage } from './rpc.dto.js';

export async function readRequest(
  target: Target,
  request: FastifyRequest,
): Promise<{ draft: Draft; timeoutMs: number }> {
  if (request.headers['idempotency-key'] !== undefined)
    throw Problem.invalid('Idempotency-Key', 'cannot be set here: replies are not stored');
  return advising(forRequest, () =>
    readMessages(request, RequestMessage, 'single', function* (message) {
      const draft = yield* draftOfJson(target, message);
      copyTrace([draft], request.headers);
      return { draft, timeoutMs: message.timeoutMs };
    }),
  );
}

export async function readReply(queue: string, request: FastifyRequest): Promise<{ draft: Draft; receipt: string }> {
  return readMessages(request, ReplyRequest, 'reply', function* ({ receipt, message }) {
    const fromRequest = 'it is taken from the request';
    refuseFields(message, 'message.', {
      routingKey: fromRequest,
      correlationId: fromRequest,
      delayMs: 'a reply is sent at once',
    });
    const draft = yield* draftOfJson({ kind: 'queue', name: queue }, message, 'message');
    copyTrace([draft], request.headers);
    return { draft, receipt };
  });
}

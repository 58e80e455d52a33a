import type { FastifyReply } from 'fastify';
import type { Problem, ProblemCode } from '../../core/problem/problem.js';
import { adviseRetry } from '../../http/problems/send-problem.js';

type ErrorResponse = [status: number, error: string];

const BAD_REQUEST: ErrorResponse = [400, 'bad_request'];
const NOT_FOUND: ErrorResponse = [404, 'not_found'];

/**
 * The responses of RabbitMQ 4.3. A problem with no equivalent there keeps its own status, and its code becomes the
 * `error`.
 */
const RABBITMQ_ERRORS: Partial<Record<ProblemCode, ErrorResponse>> = {
  'invalid-request': BAD_REQUEST,
  'too-large': BAD_REQUEST,
  'queue-locked': BAD_REQUEST,
  'wrong-queue-type': BAD_REQUEST,
  'broker-rejected': BAD_REQUEST,
  'confirm-timeout': BAD_REQUEST,
  unauthenticated: [401, 'not_authorized'],
  forbidden: [401, 'not_authorised'],
  'route-not-found': NOT_FOUND,
  'queue-not-found': NOT_FOUND,
  'exchange-not-found': NOT_FOUND,
};

const RETRY_ADVICE = {
  no: ' It was not published.',
  maybe: ' It may have been published, so a retry can duplicate it.',
};

export function sendError(reply: FastifyReply, problem: Problem): void {
  const { code, status: ownStatus, message, published } = problem;
  const refusedPublish = code === 'forbidden' && published !== undefined;
  const [status, error] = refusedPublish
    ? BAD_REQUEST
    : (RABBITMQ_ERRORS[code] ?? [ownStatus, code.replaceAll('-', '_')]);
  // Many clients send their password only after this challenge.
  if (code === 'unauthenticated') reply.header('www-authenticate', 'Basic realm="Hopgate"');
  // Advise a retry only if the status is unchanged. A nack, for example, is returned as 400 and gets no such advice.
  if (status === ownStatus) adviseRetry(reply, problem);
  void reply.code(status).send({ error, reason: `${code}: ${message}${published ? RETRY_ADVICE[published] : ''}` });
}

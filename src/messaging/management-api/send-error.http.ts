import type { FastifyReply } from 'fastify';
import type { Problem, ProblemCode } from '../../core/problem/problem.js';
import { adviseRetry } from '../../http/problems/send-problem.js';

type Answer = [status: number, error: string];

const BAD_REQUEST: Answer = [400, 'bad_request'];
const NOT_FOUND: Answer = [404, 'not_found'];

/** As RabbitMQ 4.3 answers. A failure that it does not have keeps its own status, with its code as the error. */
const ANSWERS: Partial<Record<ProblemCode, Answer>> = {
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

const RETRIES = { no: ' It was not published.', maybe: ' It may have been published, so a retry can duplicate it.' };

export function sendError(reply: FastifyReply, problem: Problem): void {
  const { code, status: own, message, published } = problem;
  const refusedPublish = code === 'forbidden' && published !== undefined;
  const [status, error] = refusedPublish ? BAD_REQUEST : (ANSWERS[code] ?? [own, code.replaceAll('-', '_')]);
  // Many clients send their password only once they are asked for it.
  if (code === 'unauthenticated') reply.header('www-authenticate', 'Basic realm="Hopgate"');
  // Not for a nack, which goes out as a 400.
  if (status === own) adviseRetry(reply, problem);
  void reply.code(status).send({ error, reason: `${code}: ${message}${published ? RETRIES[published] : ''}` });
}

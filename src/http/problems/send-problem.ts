import { randomUUID } from 'node:crypto';
import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { FastifyReply } from 'fastify';
import { Problem } from '../../core/problem/problem.js';
import { responseInProgress } from '../server/response-in-progress.js';

const CONTENT_TYPE = 'application/problem+json';

export function adviseRetry(reply: FastifyReply, problem: Problem): void {
  if (problem.status === 429 || problem.status === 503) reply.header('retry-after', '1');
}

export function sendProblem(reply: FastifyReply, problem: Problem): void {
  adviseRetry(reply, problem);
  if (problem.status === 401) reply.header('www-authenticate', 'Bearer');
  void reply
    .code(problem.status)
    .type(CONTENT_TYPE)
    .send(Buffer.from(JSON.stringify(problem)));
}

function problemOfSocket(code: string | undefined): Problem {
  if (code === 'ERR_HTTP_REQUEST_TIMEOUT') {
    return new Problem('request-timeout', 'The request did not arrive within CLIENT_TIMEOUT_MS. Send it faster.');
  }
  if (code === 'HPE_HEADER_OVERFLOW') {
    return new Problem('too-large', "The URL and headers exceed Node's --max-http-header-size (16 KiB by default).");
  }
  return new Problem(
    'invalid-request',
    'The request is not valid HTTP. Check that its path and query are percent-encoded.',
  );
}

/** Responds to a request that Node's HTTP parser rejected, and that no route has processed. */
export function answerClientError(error: Error & { code?: string }, socket: Socket): void {
  // If a response has already started, writing anything now would corrupt it.
  const response = responseInProgress(socket);
  if (socket.writable && error.code !== 'ECONNRESET' && !response?.headersSent && !response?.req.complete) {
    const problem = problemOfSocket(error.code).withPublished('no');
    const body = JSON.stringify(problem);
    const head = [
      `HTTP/1.1 ${problem.status} ${STATUS_CODES[problem.status]}`,
      `Content-Type: ${CONTENT_TYPE}`,
      `Content-Length: ${Buffer.byteLength(body)}`,
      `X-Request-Id: ${randomUUID()}`,
      'Connection: close',
    ];
    socket.write(`${head.join('\r\n')}\r\n\r\n${body}`);
  }
  socket.destroy();
}

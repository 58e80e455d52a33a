import { type ArgumentsHost, Catch, type ExceptionFilter, HttpException } from '@nestjs/common';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { Log } from '../../core/logging/log.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { Refusals } from './refusals.js';
import { sendProblem } from './send-problem.js';

const METHODS = ['GET', 'POST', 'PUT', 'DELETE'];

function toProblem(error: unknown, reply: FastifyReply): Problem {
  const { request } = reply;
  if (error instanceof Problem) return error;
  const status =
    error instanceof HttpException ? error.getStatus() : (error as { statusCode?: number } | null)?.statusCode;
  if (status === undefined || status >= 500) return Problem.from(error);
  // The query is left out, as it may hold a token.
  const [url = ''] = request.url.split('?');
  const route = `${request.method} ${quote(url)}`;
  if (status !== 404) return new Problem('invalid-request', `${route} cannot be served as it was sent.`);
  const others = METHODS.filter((method) => method !== request.method && request.server.findRoute({ method, url }));
  // The status stays 404, since programs know a wrong method as `route-not-found`.
  if (others.length > 0) reply.header('allow', others.join(', '));
  const advice = others.length > 0 ? `That path takes ${others.join(', ')}.` : 'See /docs for the routes.';
  return new Problem('route-not-found', `There is no route ${route}. ${advice}`);
}

/** Turns every failure, from any layer, into problem details. */
@Catch()
export class ProblemFilter implements ExceptionFilter {
  constructor(
    private readonly refusals: Refusals,
    private readonly log: Log,
  ) {}

  catch(error: unknown, host: ArgumentsHost): void {
    const [request, reply] = host.getArgs<[FastifyRequest, FastifyReply]>();
    let problem = toProblem(error, reply);
    const unforeseen = problem.code === 'internal-error';
    if (unforeseen)
      this.log.error('A request failed', problem.cause, { route: request.routeOptions.url, requestId: request.id });
    if (request.routeOptions.config.publishes && !problem.published)
      problem = problem.withPublished(unforeseen ? 'maybe' : 'no');
    this.refusals.record(request, problem);
    if (reply.sent) reply.raw.destroy();
    else (request.routeOptions.config.sendProblem ?? sendProblem)(reply, problem);
  }
}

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
  // The query is omitted because it may contain a token.
  const [url = ''] = request.url.split('?');
  const route = `${request.method} ${quote(url)}`;
  if (status !== 404) return new Problem('invalid-request', `${route} is not a valid request.`);
  const allowedMethods = METHODS.filter(
    (method) => method !== request.method && request.server.findRoute({ method, url }),
  );
  // The status is 404 instead of 405, because clients expect `route-not-found` for a wrong method.
  if (allowedMethods.length > 0) reply.header('allow', allowedMethods.join(', '));
  const advice =
    allowedMethods.length > 0 ? `That path accepts ${allowedMethods.join(', ')}.` : 'See /docs for the routes.';
  return new Problem('route-not-found', `There is no route ${route}. ${advice}`);
}

/** Converts every error, from any layer, to problem details. */
@Catch()
export class ProblemFilter implements ExceptionFilter {
  constructor(
    private readonly refusals: Refusals,
    private readonly log: Log,
  ) {}

  catch(error: unknown, host: ArgumentsHost): void {
    const [request, reply] = host.getArgs<[FastifyRequest, FastifyReply]>();
    let problem = toProblem(error, reply);
    const unexpected = problem.code === 'internal-error';
    if (unexpected)
      this.log.error('A request failed', problem.cause, { route: request.routeOptions.url, requestId: request.id });
    if (request.routeOptions.config.publishes && !problem.published)
      problem = problem.withPublished(unexpected ? 'maybe' : 'no');
    this.refusals.record(request, problem);
    if (reply.sent) reply.raw.destroy();
    else (request.routeOptions.config.sendProblem ?? sendProblem)(reply, problem);
  }
}

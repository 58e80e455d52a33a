import type { HttpAdapterHost } from '@nestjs/core';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import type { FastifyError, FastifyInstance, FastifyReply, FastifyRequest } from 'fastify';
import { randomUUID } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import { splitList } from '../../core/config/setting-checks.js';
import type { Settings } from '../../core/config/settings.js';
import { messageOf, Problem } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { answerClientError, sendProblem } from '../problems/send-problem.js';
import { parseQuery } from '../requests/query.js';

// Longer than the 60 s after which load balancers drop an idle connection, so that they always close first.
export const KEEP_ALIVE_MS = 75_000;
const SPARE_CONNECTIONS = 10_000;

function requestId({ headers }: IncomingMessage): string {
  const given = headers['x-request-id'];
  return typeof given === 'string' && /^[\w.:@/+=|-]{1,128}$/.test(given) ? given : randomUUID();
}

/** The management API takes the default exchange's own name, which is empty. The router matches no empty part. */
function nameDefaultExchange({ url = '' }: IncomingMessage): string {
  return url.startsWith('/api/') ? url.replace(/^\/api\/exchanges\/[^/?]+\/(?=\/publish)/, '$&amq.default') : url;
}

function noSchemas(): never {
  throw new Error('A route takes a DTO, not a Fastify schema.');
}

export function allowsOrigin(origins: string[], origin: string): boolean {
  return origins.includes(origin) || origins.includes('*');
}

/** Returns the server on which a provider registers its hooks, which it does in `onModuleInit`. */
export function fastifyOf({ httpAdapter }: HttpAdapterHost): FastifyInstance {
  return httpAdapter.getInstance<FastifyInstance>();
}

/** Reports a failure to listen as an error of the setting that names the port. */
export async function listenOn(setting: string, listening: Promise<unknown>): Promise<void> {
  try {
    await listening;
  } catch (error) {
    throw new StartError(`Cannot listen on HOST and ${setting}: ${messageOf(error)}`);
  }
}

export function createHttpAdapter(settings: Settings): FastifyAdapter {
  const origins = splitList(settings.CORS_ORIGINS);
  const adapter = new FastifyAdapter({
    skipMiddie: true,
    genReqId: requestId,
    rewriteUrl: nameDefaultExchange,
    keepAliveTimeout: KEEP_ALIVE_MS,
    requestTimeout: settings.CLIENT_TIMEOUT_MS,
    // Ends a connection on which nothing moves. It outlasts the longest poll and the longest wait for a confirm.
    connectionTimeout: KEEP_ALIVE_MS + 3 * settings.CONFIRM_TIMEOUT_MS,
    http: { connectionsCheckingInterval: 1000, requestTimeout: settings.CLIENT_TIMEOUT_MS },
    forceCloseConnections: true,
    // Fastify would load Ajv for its own schemas, which no route has.
    schemaController: { compilersFactory: { buildValidator: noSchemas, buildSerializer: noSchemas } },
    clientErrorHandler: answerClientError,
    // A name that is too long gets its own 400, not the router's 404.
    routerOptions: { maxParamLength: 16_384, querystringParser: parseQuery },
    // The router's own refusals come before any hook.
    frameworkErrors: (_: FastifyError, request: FastifyRequest, reply: FastifyReply) => {
      const { origin } = request.headers;
      if (origin && allowsOrigin(origins, origin)) reply.header('access-control-allow-origin', origin);
      const problem = Problem.invalid('the path', 'is not percent-encoded UTF-8 (a literal % is %25)');
      sendProblem(reply.header('x-request-id', request.id), problem.withPublished('no'));
    },
  });
  const fastify = adapter.getInstance<FastifyInstance>();
  fastify.server.maxConnections = settings.MAX_CLIENTS + SPARE_CONNECTIONS;
  // An Expect header that Node does not know would get a bare 417. It may be ignored.
  fastify.server.on('checkExpectation', (request, response) => fastify.server.emit('request', request, response));

  return adapter;
}

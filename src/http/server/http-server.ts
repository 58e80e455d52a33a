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

// Load balancers close an idle connection after 60 s. This is longer, so that the load balancer always closes first.
export const KEEP_ALIVE_MS = 75_000;
const SPARE_CONNECTIONS = 10_000;

function requestId({ headers }: IncomingMessage): string {
  const given = headers['x-request-id'];
  return typeof given === 'string' && /^[\w.:@/+=|-]{1,128}$/.test(given) ? given : randomUUID();
}

/**
 * Adapts the management API's paths to the router. That API ignores a trailing slash. It also uses the default
 * exchange's AMQP name, which is empty, and the router cannot match an empty path segment.
 */
function rewriteManagementPath({ url = '' }: IncomingMessage): string {
  if (!url.startsWith('/api/')) return url;
  return url.replace(/^([^?]*)\/(?=\?|$)/, '$1').replace(/^\/api\/exchanges\/[^/?]+\/(?=\/publish)/, '$&amq.default');
}

function noSchemas(): never {
  throw new Error('A route must use a DTO, not a Fastify schema.');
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
    rewriteUrl: rewriteManagementPath,
    keepAliveTimeout: KEEP_ALIVE_MS,
    requestTimeout: settings.CLIENT_TIMEOUT_MS,
    // Closes an inactive connection. The timeout is longer than the longest poll and the longest wait for a confirm.
    connectionTimeout: KEEP_ALIVE_MS + 3 * settings.CONFIRM_TIMEOUT_MS,
    http: { connectionsCheckingInterval: 1000, requestTimeout: settings.CLIENT_TIMEOUT_MS },
    forceCloseConnections: true,
    // Fastify would otherwise load Ajv for its own schemas, which no route uses.
    schemaController: { compilersFactory: { buildValidator: noSchemas, buildSerializer: noSchemas } },
    clientErrorHandler: answerClientError,
    // The high limit lets an overlong name reach validation and return 400, instead of the router's 404.
    routerOptions: { maxParamLength: 16_384, querystringParser: parseQuery },
    // The router rejects a malformed path before any hook runs, so the usual headers are added here.
    frameworkErrors: (_: FastifyError, request: FastifyRequest, reply: FastifyReply) => {
      const { origin } = request.headers;
      if (origin && allowsOrigin(origins, origin)) reply.header('access-control-allow-origin', origin);
      const problem = Problem.invalid('the path', 'is not percent-encoded UTF-8 (a literal % is %25)');
      sendProblem(reply.header('x-request-id', request.id), problem.withPublished('no'));
    },
  });
  const fastify = adapter.getInstance<FastifyInstance>();
  fastify.server.maxConnections = settings.MAX_CLIENTS + SPARE_CONNECTIONS;
  // Node would respond to an unknown Expect header with an empty 417. HTTP allows the header to be ignored.
  fastify.server.on('checkExpectation', (request, response) => fastify.server.emit('request', request, response));

  return adapter;
}

import { Injectable, type OnModuleInit } from '@nestjs/common';
import { HttpAdapterHost } from '@nestjs/core';
import type { FastifyReply } from 'fastify';
import { Histogram, Registry } from 'prom-client';
import { Log } from '../core/logging/log.js';
import { RequestIntake } from '../http/requests/request-intake.js';
import { routeTemplate } from '../http/requests/request-parts.js';
import { fastifyOf } from '../http/server/http-server.js';
import { LATENCY_BUCKETS } from './latency-buckets.js';

declare module 'fastify' {
  interface FastifyRequest {
    /**
     * Prevents double counting: a response that fails while it is being sent can be reported as finished and aborted.
     */
    timed: boolean;
  }
}

// nginx's status code for a client that disconnected before the response.
const CLIENT_LEFT = 499;

/**
 * Times every response, by route template. At the debug level it also logs each response. The log omits the URL, which
 * can contain a token.
 */
@Injectable()
export class HttpMetrics implements OnModuleInit {
  private readonly durations: Histogram;

  constructor(
    registry: Registry,
    intake: RequestIntake,
    private readonly host: HttpAdapterHost,
    private readonly log: Log,
  ) {
    this.durations = new Histogram({
      name: 'hopgate_http_request_duration_seconds',
      help: 'Time to respond to a request, including the wait of a long poll and the lifetime of a stream.',
      labelNames: ['method', 'route', 'status'],
      buckets: LATENCY_BUCKETS,
      registers: [registry],
    });
    intake.onAborted((reply) => this.observe(reply, reply.raw.headersSent ? reply.statusCode : CLIENT_LEFT));
  }

  onModuleInit(): void {
    const fastify = fastifyOf(this.host);
    fastify.decorateRequest('timed', false);
    fastify.addHook('onResponse', (_request, reply, done) => {
      this.observe(reply, reply.statusCode);
      done();
    });
  }

  private observe({ request, elapsedTime }: FastifyReply, status: number): void {
    if (request.timed) return;
    request.timed = true;
    const route = routeTemplate(request);
    const labels = { method: route ? request.method : 'other', route: route ?? 'unmatched', status };
    this.durations.observe(labels, elapsedTime / 1000);
    if (this.log.debugging)
      this.log.debug('Request', { ...labels, ms: Math.round(elapsedTime), requestId: request.id });
  }
}

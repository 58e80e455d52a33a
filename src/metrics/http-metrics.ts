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
    /** A response that fails on its way can both finish and be cut short. */
    timed: boolean;
  }
}

// nginx's status for a client that left before its answer.
const CLIENT_LEFT = 499;

/** Times every response, by route template. At the debug level it also logs it, without the URL and its token. */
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
      help: 'Time to answer a request. It includes the wait of a poll and the life of a stream.',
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

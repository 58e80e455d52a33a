import { Injectable } from '@nestjs/common';
import type { FastifyInstance } from 'fastify';
import { Histogram, Registry } from 'prom-client';
import { Log } from '../logging/log.js';
import { LATENCY_BUCKETS } from './replica-metrics.js';

/** Times every response, by route template. At the debug level it also logs it, without the URL and its token. */
@Injectable()
export class HttpMetrics {
  private readonly durations: Histogram;
  private readonly templates = new Map<string, string>();

  constructor(
    registry: Registry,
    private readonly log: Log,
  ) {
    this.durations = new Histogram({
      name: 'hopgate_http_request_duration_seconds',
      help: 'Time to answer a request. It includes the wait of a poll and the life of a stream.',
      labelNames: ['method', 'route', 'status'],
      buckets: LATENCY_BUCKETS,
      registers: [registry],
    });
  }

  attach(fastify: FastifyInstance): void {
    const { debugging } = this.log;
    fastify.addHook('onResponse', (request, reply, done) => {
      const { url } = request.routeOptions;
      const labels =
        url === undefined
          ? { method: 'other', route: 'unmatched', status: reply.statusCode }
          : { method: request.method, route: this.templateOf(url), status: reply.statusCode };
      this.durations.observe(labels, reply.elapsedTime / 1000);
      if (debugging) this.log.debug('Request', { ...labels, ms: Math.round(reply.elapsedTime), requestId: request.id });
      done();
    });
  }

  private templateOf(url: string): string {
    let template = this.templates.get(url);
    if (template === undefined) this.templates.set(url, (template = url.replace(/:(\w+)/g, '{$1}')));
    return template;
  }
}

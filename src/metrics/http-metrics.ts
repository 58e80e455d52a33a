import { Injectable } from '@nestjs/common';
import type { FastifyInstance, FastifyReply } from 'fastify';
import { Registry } from 'prom-client';
import { Log } from '../core/logging/log.js';
import { RequestIntake } from '../http/requests/request-intake.js';
import { LatencyHistogram, type LatencySeries } from './latency-histogram.js';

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
export class HttpMetrics {
  private readonly debugging: boolean;
  private readonly durations: LatencyHistogram;
  /** By a route's config, which is one object for each method and path, and then by status. */
  private readonly series = new Map<object | undefined, Map<number, LatencySeries>>();

  constructor(
    registry: Registry,
    private readonly intake: RequestIntake,
    private readonly log: Log,
  ) {
    this.debugging = log.debugging;
    const help = 'Time to answer a request. It includes the wait of a poll and the life of a stream.';
    this.durations = new LatencyHistogram(registry, 'hopgate_http_request_duration_seconds', help);
  }

  attach(fastify: FastifyInstance): void {
    fastify.decorateRequest('timed', false);
    fastify.addHook('onResponse', (_request, reply, done) => {
      this.observe(reply, reply.statusCode);
      done();
    });
    this.intake.onCutShort = (reply): void =>
      this.observe(reply, reply.raw.headersSent ? reply.statusCode : CLIENT_LEFT);
  }

  private observe({ request, elapsedTime }: FastifyReply, status: number): void {
    if (request.timed) return;
    request.timed = true;
    const { config, url } = request.routeOptions;
    const route = url === undefined ? undefined : config;
    const series = this.series.get(route)?.get(status) ?? this.add(route, status);
    series.observe(elapsedTime / 1000);
    if (this.debugging)
      this.log.debug('Request', { ...series.labels, ms: Math.round(elapsedTime), requestId: request.id });
  }

  private add(config: { method: string | string[]; url: string } | undefined, status: number): LatencySeries {
    const route = config?.url.replace(/:(\w+)/g, '{$1}') ?? 'unmatched';
    const series = this.durations.series({ method: String(config?.method ?? 'other'), route, status });
    this.series.set(config, (this.series.get(config) ?? new Map<number, LatencySeries>()).set(status, series));
    return series;
  }
}

import { Injectable, type OnApplicationBootstrap, type OnApplicationShutdown } from '@nestjs/common';
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { Registry } from 'prom-client';
import { Settings } from '../core/config/settings.js';
import { Log } from '../core/logging/log.js';
import { Problem } from '../core/problem/problem.js';
import { listenOn } from '../http/server/http-server.js';

/**
 * Serves only /metrics on `METRICS_PORT`. It requires no credentials, so only Prometheus should have access to the
 * port.
 */
@Injectable()
export class MetricsServer implements OnApplicationBootstrap, OnApplicationShutdown {
  private server?: Server;

  constructor(
    private readonly registry: Registry,
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  /** Undefined unless metrics have a port of their own. */
  get port(): number | undefined {
    return (this.server?.address() as AddressInfo | undefined)?.port;
  }

  async onApplicationBootstrap(): Promise<void> {
    const { METRICS_PORT, PORT, HOST, CLIENT_TIMEOUT_MS } = this.settings;
    if (METRICS_PORT === undefined || (METRICS_PORT === PORT && PORT !== 0)) return;
    this.server = createServer({ requestTimeout: CLIENT_TIMEOUT_MS }, (request, response) => {
      const fail = (problem: Problem): unknown =>
        response.writeHead(problem.status, { 'content-type': 'application/problem+json' }).end(JSON.stringify(problem));
      if (request.url?.split('?')[0] !== '/metrics') {
        fail(new Problem('route-not-found', 'This port serves only /metrics.'));
        return;
      }
      this.registry.metrics().then(
        (text) => response.writeHead(200, { 'content-type': this.registry.contentType }).end(text),
        (error: unknown) => {
          this.log.failure('The metrics could not be collected', error);
          fail(Problem.from(error));
        },
      );
    });
    this.server.maxConnections = 100;
    await listenOn(
      'METRICS_PORT',
      once(this.server.setTimeout(CLIENT_TIMEOUT_MS).listen(METRICS_PORT, HOST), 'listening'),
    );
  }

  onApplicationShutdown(): void {
    this.server?.close().closeAllConnections();
  }
}

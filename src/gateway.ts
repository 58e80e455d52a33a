import { type AddressInfo, isIPv6 } from 'node:net';
import { NestFactory } from '@nestjs/core';
import type { NestFastifyApplication } from '@nestjs/platform-fastify';
import type { FastifyInstance } from 'fastify';
import { AppModule } from './app.module.js';
import { AccessControl } from './auth/access-control.js';
import { Broker } from './broker/broker.js';
import { LiveConfig } from './core/config/live-config.js';
import type { Environment } from './core/config/environment.js';
import type { Settings } from './core/config/settings.js';
import { Handover } from './http/server/handover.js';
import { createHttpAdapter } from './http/server/http-server.js';
import { serveOpenApi } from './http/routes/openapi.js';
import { RequestIntake } from './http/requests/request-intake.js';
import { Drain } from './core/lifecycle/drain.js';
import type { Log } from './core/logging/log.js';
import { HttpMetrics } from './metrics/http-metrics.js';
import { MetricsServer } from './metrics/metrics-server.js';
import { messageOf } from './core/problem/problem.js';
import { StartError } from './core/problem/start-error.js';

const LISTEN_BACKLOG = 4096;

async function listening<T>(setting: string, listen: Promise<T>): Promise<T> {
  try {
    return await listen;
  } catch (error) {
    throw new StartError(`Cannot listen on HOST and ${setting}: ${messageOf(error)}`);
  }
}

/** One replica. */
export class Gateway {
  private constructor(
    readonly app: NestFastifyApplication,
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  /** Checks every setting and file, and opens no connection yet. */
  static async create(settings: Settings, environment: Environment, log: Log): Promise<Gateway> {
    const module = AppModule.with(settings, new LiveConfig(settings.CONFIG_FILE, environment, log), log);
    const adapter = createHttpAdapter(settings);
    // With no logger, what goes wrong in a constructor is thrown here and printed once.
    const app = await NestFactory.create<NestFastifyApplication>(module, adapter, {
      bodyParser: false,
      abortOnError: false,
      logger: false,
    });
    const fastify = adapter.getInstance<FastifyInstance>();
    for (const hooks of [Handover, AccessControl, RequestIntake, HttpMetrics])
      app.get<{ attach(to: FastifyInstance): void }>(hooks).attach(fastify);
    serveOpenApi(app);
    return new Gateway(app, settings, log);
  }

  get isOpen(): boolean {
    return this.app.get(AccessControl).isOpen;
  }

  /** Returns the gateway's address. The broker need not be up. */
  async listen(): Promise<string> {
    const { app, settings } = this;
    await app.init();
    void app.get(LiveConfig).watch(app.get(Drain).signal);
    await listening('PORT', app.listen({ port: settings.PORT, host: settings.HOST, backlog: LISTEN_BACKLOG }));
    const metricsPort = await listening('METRICS_PORT', app.get(MetricsServer).listen());
    const { address, port } = app.getHttpServer().address() as AddressInfo;
    const host = address === '0.0.0.0' || address === '::' ? 'localhost' : isIPv6(address) ? `[${address}]` : address;
    const url = `http://${host}:${port}`;
    this.log.info('Listening', { url, metricsPort, credentials: !this.isOpen });
    return url;
  }

  whenReady(): Promise<void> {
    return this.app.get(Broker).whenReady(this.app.get(Drain).signal);
  }

  /** @param handOver whether clients first get time to move to other replicas */
  async stop(handOver: boolean): Promise<void> {
    const { SHUTDOWN_GRACE_MS: graceMs, SHUTDOWN_HANDOVER_MS } = this.settings;
    const deadline = performance.now() + graceMs;
    // Half of the grace period is kept for the work that is then in hand.
    const handoverMs = handOver ? Math.min(SHUTDOWN_HANDOVER_MS, graceMs / 2) : 0;
    this.log.info('Shutting down', { graceMs, handoverMs });
    const connections = await this.app.get(Handover).run(handoverMs);
    if (handoverMs > 0) this.log.info('The handover has ended. New work is refused', { connections });
    const unfinished = await this.app
      .get(Drain)
      .run(deadline - performance.now(), (work) =>
        this.log.info('Waiting for work in hand. Signal again to quit now', work),
      );
    if (Object.keys(unfinished).length > 0)
      this.log.warn('SHUTDOWN_GRACE_MS is over. The broker takes back what is unsettled', { unfinished });
    await this.app.close();
  }
}

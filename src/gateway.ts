import { NestFactory } from '@nestjs/core';
import type { NestFastifyApplication } from '@nestjs/platform-fastify';
import { type AddressInfo, isIPv6 } from 'node:net';
import { AppModule } from './app.module.js';
import { AccessControl } from './auth/access-control.js';
import { Broker } from './broker/broker.js';
import type { Environment } from './core/config/environment.js';
import type { Settings } from './core/config/settings.js';
import { Drain } from './core/lifecycle/drain.js';
import type { Log } from './core/logging/log.js';
import { serveOpenApi } from './http/routes/openapi.js';
import { createHttpAdapter, listenOn } from './http/server/http-server.js';
import { MetricsServer } from './metrics/metrics-server.js';

const LISTEN_BACKLOG = 4096;

/** One replica. */
export class Gateway {
  private constructor(
    readonly app: NestFastifyApplication,
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  /** Validates all settings and the files that they name. It does not open any connection. */
  static async create(settings: Settings, environment: Environment, log: Log): Promise<Gateway> {
    const [module, adapter] = [AppModule.with(settings, environment, log), createHttpAdapter(settings)];
    // Nest's logger is disabled so that an error in a constructor is only thrown here, and is printed once.
    const app = await NestFactory.create<NestFastifyApplication>(module, adapter, {
      bodyParser: false,
      abortOnError: false,
      logger: false,
    });

    serveOpenApi(app);
    return new Gateway(app, settings, log);
  }

  get isOpen(): boolean {
    return this.app.get(AccessControl).isOpen;
  }

  /** Starts listening and returns the gateway's URL. The broker does not have to be available. */
  async listen(): Promise<string> {
    const { app, settings } = this;
    await app.init();
    await listenOn('PORT', app.listen({ port: settings.PORT, host: settings.HOST, backlog: LISTEN_BACKLOG }));
    const metricsPort = app.get(MetricsServer).port;
    const { address, port } = app.getHttpServer().address() as AddressInfo;
    const host = address === '0.0.0.0' || address === '::' ? 'localhost' : isIPv6(address) ? `[${address}]` : address;
    const url = `http://${host}:${port}`;
    this.log.info('Listening', { url, metricsPort, credentials: !this.isOpen });
    return url;
  }

  whenReady(): Promise<void> {
    return this.app.get(Broker).whenReady(this.app.get(Drain).signal);
  }

  /**
   * Shuts the gateway down through `Shutdown`. Nest passes the signal to that class, although the type of `close` does
   * not declare the parameter.
   */
  stop(signal?: NodeJS.Signals): Promise<void> {
    return (this.app as { close(signal?: string): Promise<void> }).close(signal);
  }
}

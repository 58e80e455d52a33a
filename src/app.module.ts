import { type DynamicModule, Global, Module, Provider } from '@nestjs/common';
import { AuthModule } from './auth/auth.module.js';
import { BrokerModule } from './broker/broker.module.js';
import { ENVIRONMENT, Environment, readEnvironment } from './core/config/environment.js';
import { LiveConfig } from './core/config/live-config.js';
import { loadSettings } from './core/config/load-settings.js';
import { Settings } from './core/config/settings.js';
import { Background } from './core/lifecycle/background.js';
import { Drain } from './core/lifecycle/drain.js';
import { Accounts } from './core/limits/accounts.js';
import { HeldBytes } from './core/limits/held-bytes.js';
import { Log } from './core/logging/log.js';
import { HttpModule } from './http/http.module.js';
import { InboundModule } from './jobs/inbound/inbound.module.js';
import { RetryModule } from './jobs/retry/retry.module.js';
import { SchedulesModule } from './jobs/schedules/schedules.module.js';
import { WebhooksModule } from './jobs/webhooks/webhooks.module.js';
import { ConsumeModule } from './messaging/consume/consume.module.js';
import { CompatibleModule } from './messaging/management-api/compatible.module.js';
import { PublishModule } from './messaging/publish/publish.module.js';
import { RpcModule } from './messaging/rpc/rpc.module.js';
import { SubscribeModule } from './messaging/subscribe/subscribe.module.js';
import { TopologyModule } from './messaging/topology/topology.module.js';
import { MetricsModule } from './metrics/metrics.module.js';
import { ConsoleModule } from './operations/console/console.module.js';
import { HealthModule } from './operations/health/health.module.js';
import { TracingModule } from './operations/tracing/tracing.module.js';

/** Each of these providers can be replaced by `AppModule.with`, or by `overrideProvider` in a test. */
const CORE: Provider[] = [
  { provide: ENVIRONMENT, useFactory: () => readEnvironment() },
  { provide: Settings, useFactory: loadSettings, inject: [ENVIRONMENT] },
  { provide: Log, useFactory: ({ LOG_LEVEL }: Settings) => new Log(LOG_LEVEL), inject: [Settings] },
  Accounts,
  Background,
  Drain,
  HeldBytes,
  LiveConfig,
];

/** The whole gateway. Each module registers its own hooks, so access control applies however the module is started. */
@Global()
@Module({
  providers: CORE,
  exports: CORE,
  imports: [
    BrokerModule,
    HttpModule,
    // OpenAPI lists routes in module order. ConsumeModule comes first because PublishModule imports the peek routes,
    // which should be listed after the pull routes.
    ConsumeModule,
    PublishModule,
    RetryModule,
    SubscribeModule,
    RpcModule,
    TopologyModule,
    AuthModule,
    WebhooksModule,
    InboundModule,
    CompatibleModule,
    TracingModule,
    SchedulesModule,
    HealthModule,
    MetricsModule,
    ConsoleModule,
  ],
})
export class AppModule {
  /**
   * Creates the module from settings that are already loaded. The CLI loads them early to configure the HTTP server.
   */
  static with(settings: Settings, environment: Environment, log: Log): DynamicModule {
    const providers = [
      { provide: ENVIRONMENT, useValue: environment },
      { provide: Settings, useValue: settings },
      { provide: Log, useValue: log },
    ];
    return { module: AppModule, providers };
  }
}

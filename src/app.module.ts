import { type DynamicModule, Module } from '@nestjs/common';
import { AuthModule } from './auth/auth.module.js';
import { BrokerModule } from './broker/broker.module.js';
import { LiveConfig } from './core/config/live-config.js';
import { Settings } from './core/config/settings.js';
import { ConsoleModule } from './operations/console/console.module.js';
import { ConsumeModule } from './messaging/consume/consume.module.js';
import { HealthModule } from './operations/health/health.module.js';
import { HttpModule } from './http/http.module.js';
import { Drain } from './core/lifecycle/drain.js';
import { Accounts } from './core/limits/accounts.js';
import { HeldBytes } from './core/limits/held-bytes.js';
import { Log } from './core/logging/log.js';
import { MetricsModule } from './metrics/metrics.module.js';
import { PublishModule } from './messaging/publish/publish.module.js';
import { RetryModule } from './jobs/retry/retry.module.js';
import { RpcModule } from './messaging/rpc/rpc.module.js';
import { SchedulesModule } from './jobs/schedules/schedules.module.js';
import { SubscribeModule } from './messaging/subscribe/subscribe.module.js';
import { TopologyModule } from './messaging/topology/topology.module.js';
import { InboundModule } from './jobs/inbound/inbound.module.js';
import { CompatibleModule } from './messaging/management-api/compatible.module.js';
import { TracingModule } from './operations/tracing/tracing.module.js';
import { WebhooksModule } from './jobs/webhooks/webhooks.module.js';

@Module({
  imports: [
    BrokerModule,
    HttpModule,
    // Routes are documented in the order of their modules, and publishing brings in peeks, which belong after pulls.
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
  static with(settings: Settings, config: LiveConfig, log: Log): DynamicModule {
    const providers = [
      { provide: Settings, useValue: settings },
      { provide: LiveConfig, useValue: config },
      { provide: Log, useValue: log },
      Drain,
      Accounts,
      HeldBytes,
    ];
    return { module: AppModule, global: true, providers, exports: providers };
  }
}

import { type DynamicModule, Module } from '@nestjs/common';
import { AuthModule } from './auth/auth.module.js';
import { BrokerModule } from './broker/broker.module.js';
import { ConfigFile } from './config/config-file.js';
import { Settings } from './config/settings.js';
import { ConsoleModule } from './console/console.module.js';
import { ConsumeModule } from './consume/consume.module.js';
import { HealthModule } from './health/health.module.js';
import { HttpModule } from './http/http.module.js';
import { Drain } from './lifecycle/drain.js';
import { Log } from './logging/log.js';
import { MetricsModule } from './metrics/metrics.module.js';
import { PublishModule } from './publish/publish.module.js';
import { RetryModule } from './retry/retry.module.js';
import { RpcModule } from './rpc/rpc.module.js';
import { SchedulesModule } from './schedules/schedules.module.js';
import { SubscribeModule } from './subscribe/subscribe.module.js';
import { TopologyModule } from './topology/topology.module.js';
import { WebhooksModule } from './webhooks/webhooks.module.js';

@Module({
  imports: [
    BrokerModule,
    HttpModule,
    PublishModule,
    ConsumeModule,
    RetryModule,
    SubscribeModule,
    RpcModule,
    TopologyModule,
    AuthModule,
    WebhooksModule,
    SchedulesModule,
    HealthModule,
    MetricsModule,
    ConsoleModule,
  ],
})
export class AppModule {
  static with(settings: Settings, file: ConfigFile, log: Log): DynamicModule {
    const providers = [
      { provide: Settings, useValue: settings },
      { provide: ConfigFile, useValue: file },
      { provide: Log, useValue: log },
      Drain,
    ];
    return { module: AppModule, global: true, providers, exports: providers };
  }
}

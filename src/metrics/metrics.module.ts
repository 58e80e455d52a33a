import { Global, Module } from '@nestjs/common';
import { Registry } from 'prom-client';
import { HttpMetrics } from './http-metrics.js';
import { MetricsServer } from './metrics-server.js';
import { MetricsController } from './metrics.controller.js';
import { QueueDepths } from './queue-depths.js';
import { ReplicaMetrics } from './replica-metrics.js';
import { Traffic } from './traffic.js';

@Global()
@Module({
  controllers: [MetricsController],
  providers: [
    { provide: Registry, useFactory: () => new Registry() },
    HttpMetrics,
    MetricsServer,
    QueueDepths,
    ReplicaMetrics,
    Traffic,
  ],
  exports: [Registry, Traffic],
})
export class MetricsModule {}

import { Global, Module } from '@nestjs/common';
import { Registry } from 'prom-client';
import { CallerMetrics } from './caller-metrics.js';
import { DeclaredQueues } from './declared-queues.js';
import { ListedQueues } from './listed-queues.js';
import { PublishMetrics } from './publish-metrics.js';
import { QueueMetrics } from './queue-metrics.js';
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
    CallerMetrics,
    DeclaredQueues,
    HttpMetrics,
    ListedQueues,
    MetricsServer,
    PublishMetrics,
    QueueDepths,
    QueueMetrics,
    ReplicaMetrics,
    Traffic,
  ],
  exports: [CallerMetrics, DeclaredQueues, ListedQueues, Registry, Traffic],
})
export class MetricsModule {}

import { Module } from '@nestjs/common';
import { ConsumeController } from './consume.controller.js';
import { Leases } from './leases/leases.js';
import { Progress } from './progress.js';
import { PullService } from './pull/pull.service.js';
import { Pullers } from './pull/pullers.js';
import { QueueEvents } from './events/queue-events.js';
import { Settler } from './leases/settler.js';

@Module({
  controllers: [ConsumeController],
  providers: [Leases, Progress, Pullers, PullService, QueueEvents, Settler],
  exports: [Leases, Progress, Pullers, PullService, Settler],
})
export class ConsumeModule {}

import { Module } from '@nestjs/common';
import { ConsumeController } from './consume.controller.js';
import { Leases } from './leases.js';
import { Progress } from './progress.js';
import { PullService } from './pull.service.js';
import { Pullers } from './pullers.js';
import { QueueEvents } from './queue-events.js';
import { Settler } from './settler.js';

@Module({
  controllers: [ConsumeController],
  providers: [Leases, Progress, Pullers, PullService, QueueEvents, Settler],
  exports: [Leases, Progress, Pullers, PullService, Settler],
})
export class ConsumeModule {}

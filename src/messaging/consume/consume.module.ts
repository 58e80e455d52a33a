import { Module } from '@nestjs/common';
import { ControlsModule } from '../controls/controls.module.js';
import { ConsumeController } from './consume.controller.js';
import { Leases } from './leases/leases.js';
import { Progress } from './progress.js';
import { PullService } from './pull/pull.service.js';
import { Pullers } from './pull/pullers.js';
import { QueueEvents } from './events/queue-events.js';
import { Settler } from './leases/settler.js';
import { Borrowers } from './order/lending/borrowers.js';
import { Lender } from './order/lending/lender.js';
import { OrderedQueues } from './order/ordered-queues.js';
import { OwnedQueues } from './order/owned-queues.js';
import { Owners } from './order/owners.js';
import { Feeds } from './supply/feeds.js';
import { PacedQueues } from './supply/paced-queues.js';
import { Supply } from './supply/supply.js';

const shared = [Feeds, Leases, OrderedQueues, Progress, PullService, Settler, Supply];

@Module({
  imports: [ControlsModule],
  controllers: [ConsumeController],
  providers: [...shared, Borrowers, Lender, OwnedQueues, Owners, PacedQueues, Pullers, QueueEvents],
  exports: shared,
})
export class ConsumeModule {}

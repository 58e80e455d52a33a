import { Module } from '@nestjs/common';
import { AuthModule } from '../../auth/auth.module.js';
import { ConsumeModule } from '../../messaging/consume/consume.module.js';
import { PublishModule } from '../../messaging/publish/publish.module.js';
import { DatabaseModule } from '../../stores/database/database.module.js';
import { CatchUp } from './file/catch-up.js';
import { FileScheduler } from './file/file-scheduler.js';
import { HistoryPruner } from './runs/history-pruner.js';
import { RunLog } from './runs/run-log.js';
import { RunStore } from './runs/run-store.js';
import { ScheduleList } from './schedule-list.js';
import { ScheduleMetrics } from './schedule-metrics.js';
import { SchedulesController } from './schedules.controller.js';
import { SchedulesService } from './schedules.service.js';
import { ClaimRunner } from './stored/claim-runner.js';
import { DueScheduler } from './stored/due-scheduler.js';
import { DueStore } from './stored/due-store.js';
import { ScheduleStore } from './stored/schedule-store.js';
import { TickPublisher } from './tick-publisher.js';

@Module({
  imports: [AuthModule, ConsumeModule, DatabaseModule, PublishModule],
  controllers: [SchedulesController],
  providers: [
    CatchUp,
    ClaimRunner,
    DueScheduler,
    DueStore,
    FileScheduler,
    HistoryPruner,
    RunLog,
    RunStore,
    ScheduleList,
    ScheduleMetrics,
    SchedulesService,
    ScheduleStore,
    TickPublisher,
  ],
})
export class SchedulesModule {}

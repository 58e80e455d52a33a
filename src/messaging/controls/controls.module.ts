import { Module } from '@nestjs/common';
import { DatabaseModule } from '../../stores/database/database.module.js';
import { RedisModule } from '../../stores/redis/redis.module.js';
import { ControlTable } from './control-table.js';
import { ControlsController } from './controls.controller.js';
import { ControlsService } from './controls.service.js';
import { QueueControls } from './queue-controls.js';
import { RateBuckets } from './rate-buckets.js';
import { StoredControls } from './stored-controls.js';

@Module({
  imports: [DatabaseModule, RedisModule],
  controllers: [ControlsController],
  providers: [ControlsService, ControlTable, QueueControls, RateBuckets, StoredControls],
  exports: [QueueControls, RateBuckets, StoredControls],
})
export class ControlsModule {}

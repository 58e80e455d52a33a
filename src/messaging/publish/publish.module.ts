import { Module } from '@nestjs/common';
import { AuthModule } from '../../auth/auth.module.js';
import { DelayModule } from '../delay/delay.module.js';
import { IdempotencyModule } from '../idempotency/idempotency.module.js';
import { SchemaTargets } from '../schemas/schema-targets.js';
import { Schemas } from '../schemas/schemas.js';
import { Dispatcher } from './dispatcher.js';
import { publishController } from './publish.controller.js';
import { PublishService } from './publish.service.js';

@Module({
  imports: [AuthModule, DelayModule, IdempotencyModule],
  controllers: [publishController('exchange'), publishController('queue')],
  providers: [Dispatcher, PublishService, Schemas, SchemaTargets],
  exports: [Dispatcher, PublishService],
})
export class PublishModule {}

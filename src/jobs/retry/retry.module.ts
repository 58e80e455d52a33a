import { Module } from '@nestjs/common';
import { BrowseModule } from '../../messaging/browse/browse.module.js';
import { ConsumeModule } from '../../messaging/consume/consume.module.js';
import { DelayModule } from '../../messaging/delay/delay.module.js';
import { PublishModule } from '../../messaging/publish/publish.module.js';
import { DelaysController } from './delays.controller.js';
import { DeliveryLimit } from './delivery-limit.js';
import { Mover } from './mover.js';
import { Redriver } from './redriver.js';
import { Retrier } from './retrier.js';
import { RetryController } from './retry.controller.js';
import { Undeliverables } from './undeliverables.js';

@Module({
  imports: [BrowseModule, ConsumeModule, DelayModule, PublishModule],
  controllers: [RetryController, DelaysController],
  providers: [DeliveryLimit, Mover, Redriver, Retrier, Undeliverables],
  exports: [Retrier],
})
export class RetryModule {}

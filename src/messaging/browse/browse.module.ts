import { Module } from '@nestjs/common';
import { ConsumeModule } from '../consume/consume.module.js';
import { HeadPass } from './head-pass.js';
import { PeekController } from './peek.controller.js';
import { QueueBrowser } from './queue-browser.js';
import { RequeueSafety } from './requeue-safety.js';

@Module({
  imports: [ConsumeModule],
  controllers: [PeekController],
  providers: [QueueBrowser, HeadPass, RequeueSafety],
  exports: [QueueBrowser],
})
export class BrowseModule {}

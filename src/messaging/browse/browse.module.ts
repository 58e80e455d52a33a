import { Module } from '@nestjs/common';
import { ConsumeModule } from '../consume/consume.module.js';
import { Copier } from './copier.js';
import { HeadPass } from './head-pass.js';
import { PeekController } from './peek.controller.js';
import { Peeker } from './peeker.js';
import { QueueBrowser } from './queue-browser.js';
import { RequeueSafety } from './requeue-safety.js';

@Module({
  imports: [ConsumeModule],
  controllers: [PeekController],
  providers: [QueueBrowser, Peeker, Copier, HeadPass, RequeueSafety],
  exports: [QueueBrowser, Peeker],
})
export class BrowseModule {}

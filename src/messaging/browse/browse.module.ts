import { Module } from '@nestjs/common';
import { ConsumeModule } from '../consume/consume.module.js';
import { Browser } from './browser.js';
import { HeadPass } from './head-pass.js';
import { PeekController } from './peek.controller.js';
import { ScanTerms } from './scan-terms.js';

@Module({
  imports: [ConsumeModule],
  controllers: [PeekController],
  providers: [Browser, HeadPass, ScanTerms],
  exports: [Browser],
})
export class BrowseModule {}

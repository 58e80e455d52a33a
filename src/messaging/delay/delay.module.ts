import { Module } from '@nestjs/common';
import { BrowseModule } from '../browse/browse.module.js';
import { DelayDepths } from './delay-depths.js';
import { DelayUpkeep } from './delay-upkeep.js';
import { Delays } from './delays.js';
import { DueRelay } from './due-relay.js';
import { Forwarder } from './forwarder.js';
import { LadderBuilder } from './ladder-builder.js';
import { PolicyRisks } from './policy-risks.js';
import { UndeliverableUpkeep } from './undeliverable-upkeep.js';

@Module({
  imports: [BrowseModule],
  providers: [DelayDepths, Delays, DueRelay, Forwarder, LadderBuilder, DelayUpkeep, PolicyRisks, UndeliverableUpkeep],
  exports: [DelayDepths, Delays],
})
export class DelayModule {}

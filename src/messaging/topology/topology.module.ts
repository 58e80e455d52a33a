import { Module } from '@nestjs/common';
import { BrowseModule } from '../browse/browse.module.js';
import { ConsumeModule } from '../consume/consume.module.js';
import { ControlsModule } from '../controls/controls.module.js';
import { DefinitionsLoader } from './definitions-loader.js';
import { ExchangesController } from './exchanges.controller.js';
import { Listing } from './listing.js';
import { QueuesController } from './queues.controller.js';
import { RoutePreview } from './routing/route-preview.js';
import { StreamsController } from './streams.controller.js';
import { TopologyAccess } from './topology-access.js';
import { TopologyService } from './topology.service.js';

@Module({
  imports: [BrowseModule, ConsumeModule, ControlsModule],
  controllers: [ExchangesController, QueuesController, StreamsController],
  providers: [DefinitionsLoader, Listing, RoutePreview, TopologyAccess, TopologyService],
})
export class TopologyModule {}

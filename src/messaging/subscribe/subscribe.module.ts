import { Module } from '@nestjs/common';
import { CatchUp } from './catch-up.js';
import { ExchangeEvents } from './exchange-events.js';
import { LiveQueues } from './live-queues.js';
import { StreamEvents } from './stream-events.js';
import { SubscribeController } from './subscribe.controller.js';

@Module({ controllers: [SubscribeController], providers: [CatchUp, ExchangeEvents, LiveQueues, StreamEvents] })
export class SubscribeModule {}

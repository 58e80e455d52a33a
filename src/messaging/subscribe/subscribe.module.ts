import { Module } from '@nestjs/common';
import { CatchUp } from './streams/catch-up.js';
import { ExchangeEvents } from './exchanges/exchange-events.js';
import { LiveQueues } from './exchanges/live-queues.js';
import { StreamEvents } from './streams/stream-events.js';
import { SubscribeController } from './subscribe.controller.js';

@Module({ controllers: [SubscribeController], providers: [CatchUp, ExchangeEvents, LiveQueues, StreamEvents] })
export class SubscribeModule {}

import { Global, Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { BodyReader } from './body-reader.js';
import { Clients } from './clients.js';
import { EventStreams } from './event-streams.js';
import { Handover } from './handover.js';
import { MessageResponses } from './message-responses.js';
import { ProblemFilter } from './problem.filter.js';
import { Refusals } from './refusals.js';
import { RequestIntake } from './request-intake.js';
import { UnsentEvents } from './unsent-events.js';

const shared = [BodyReader, Clients, EventStreams, Handover, MessageResponses, Refusals, RequestIntake];

@Global()
@Module({
  providers: [...shared, UnsentEvents, { provide: APP_FILTER, useClass: ProblemFilter }],
  exports: shared,
})
export class HttpModule {}

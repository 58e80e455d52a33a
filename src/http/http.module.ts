import { Global, Module } from '@nestjs/common';
import { APP_FILTER } from '@nestjs/core';
import { EventStreams } from './events/event-streams.js';
import { UnsentEvents } from './events/unsent-events.js';
import { ProblemFilter } from './problems/problem.filter.js';
import { Refusals } from './problems/refusals.js';
import { BodyReader } from './requests/body-reader.js';
import { RequestIntake } from './requests/request-intake.js';
import { MessageResponses } from './responses/message-responses.js';
import { Clients } from './server/clients.js';
import { Handover } from './server/handover.js';
import { ServerHooks } from './server/server-hooks.js';
import { Shutdown } from './server/shutdown.js';

const shared = [BodyReader, Clients, EventStreams, Handover, MessageResponses, Refusals, RequestIntake];

@Global()
@Module({
  providers: [...shared, ServerHooks, Shutdown, UnsentEvents, { provide: APP_FILTER, useClass: ProblemFilter }],
  exports: shared,
})
export class HttpModule {}

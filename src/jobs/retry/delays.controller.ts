import { Controller, Get, Post, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { CurrentCaller, RequiresAdmin, RequiresMonitor } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { JsonBody } from '../../http/requests/request-parts.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { HeadRequest } from '../../messaging/browse/browse.dto.js';
import { sendPeeked } from '../../messaging/browse/send-peeked.http.js';
import { DelayDepths } from '../../messaging/delay/delay-depths.js';
import { PUBLISH_PROBLEMS } from '../../messaging/publish/publish.controller.js';
import { DelayCounts, PeekedDelays, RedrivenDelays, SelectiveRedrive } from './retry.dto.js';
import { Undeliverables } from './undeliverables.js';

@ApiTags('Operations')
@Controller('v1/delays')
export class DelaysController {
  constructor(
    private readonly depths: DelayDepths,
    private readonly undeliverables: Undeliverables,
    private readonly responses: MessageResponses,
  ) {}

  @Get()
  @RequiresMonitor()
  @Operation({ id: 'countDelays', summary: 'Count the delayed messages', returns: DelayCounts, problems: [] })
  count(@CurrentCaller() caller: Caller): Promise<DelayCounts> {
    return this.depths.count(caller);
  }

  @Post('undeliverable/peek')
  @RequiresAdmin()
  @Operation({
    id: 'peekUndeliverable',
    summary: 'Peek at undeliverable delayed messages',
    body: HeadRequest,
    example: { max: 10 },
    returns: PeekedDelays,
    problems: ['wrong-queue-type', 'shutting-down', 'broker-blocked'],
  })
  async peek(@JsonBody(HeadRequest) request: HeadRequest, @Res() reply: FastifyReply): Promise<void> {
    await sendPeeked(this.responses, reply, await this.undeliverables.peek(reply.request.caller, request.max), request);
  }

  @Post('undeliverable/redrive')
  @RequiresAdmin()
  @Operation({
    id: 'redriveUndeliverable',
    summary: 'Send undeliverable delayed messages to their targets again',
    body: SelectiveRedrive,
    example: { max: 1000 },
    returns: RedrivenDelays,
    problems: PUBLISH_PROBLEMS,
  })
  redrive(
    @CurrentCaller() caller: Caller,
    @JsonBody(SelectiveRedrive) request: SelectiveRedrive,
  ): Promise<RedrivenDelays> {
    return this.undeliverables.redrive(caller, request);
  }
}

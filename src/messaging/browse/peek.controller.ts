import { Controller, Post, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import { JsonBody, PathName } from '../../http/requests/request-parts.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { Peeked, PeekRequest } from './browse.dto.js';
import { QueueBrowser } from './queue-browser.js';
import { sendPeeked } from './send-peeked.http.js';

@ApiTags('Consume')
@Controller('v1/queues/:queue')
export class PeekController {
  constructor(
    private readonly browser: QueueBrowser,
    private readonly responses: MessageResponses,
  ) {}

  @Post('peek')
  @Requires('read', 'queue')
  @Operation({
    id: 'peek',
    summary: 'Read the first messages without removing them',
    description: 'Returns 409 if peeking could make the broker drop a message.',
    body: PeekRequest,
    example: { max: 10 },
    returns: Peeked,
    problems: [...QUEUE_PROBLEMS, 'shutting-down', 'broker-blocked'],
  })
  async peek(
    @PathName() queue: string,
    @JsonBody(PeekRequest) request: PeekRequest,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    const messages = await this.browser.peek(reply.request.caller, queue, request.max);
    await sendPeeked(
      this.responses,
      reply,
      messages.map((message) => ({ message })),
      request,
    );
  }
}

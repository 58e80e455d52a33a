import { Controller, Post, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { CurrentCaller, Requires } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { Settles } from '../../messaging/consume/consume.decorators.js';
import { Settler } from '../../messaging/consume/leases/settler.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { JsonBody, PathName } from '../../http/requests/request-parts.js';
import { sendResults } from '../../http/responses/send-json.js';
import { deadQueueOf } from '../../core/message/names.js';
import { PUBLISH_PROBLEMS } from '../../messaging/publish/publish.controller.js';
import { Mover } from './mover.js';
import { Redriver } from './redriver.js';
import { Moved, MoveRequest, Redriven, RedriveRequest, RetryRequest } from './retry.dto.js';

@ApiTags('Consume')
@Controller('v1/queues/:queue')
export class RetryController {
  constructor(
    private readonly settler: Settler,
    private readonly redriver: Redriver,
    private readonly mover: Mover,
  ) {}

  @Post('retry')
  @Settles('retry', 'Try messages again later, or send them to the dead queue', RetryRequest, {
    reason: 'The mail server was down',
  })
  async retry(
    @PathName() queue: string,
    @JsonBody(RetryRequest) { receipts, ...policy }: RetryRequest,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    // Check now that the dead queue's name is valid, instead of failing after the last attempt.
    deadQueueOf(queue);
    sendResults(
      reply,
      await this.settler.settle(reply.request.caller, queue, receipts, { action: 'retry', ...policy }),
    );
  }

  @Post('redrive')
  @Requires('configure', 'queue')
  @Operation({
    id: 'redrive',
    summary: 'Move dead messages back to the queue, with their attempts reset',
    description: 'Moves all dead messages, or only those that match `messageIds`, `fingerprints` and `reason`.',
    body: RedriveRequest,
    example: { max: 1000 },
    returns: Redriven,
    problems: [...QUEUE_PROBLEMS, ...PUBLISH_PROBLEMS, 'schema-violation'],
  })
  redrive(
    @CurrentCaller() caller: Caller,
    @PathName() queue: string,
    @JsonBody(RedriveRequest) request: RedriveRequest,
  ): Promise<Redriven> {
    return this.redriver.redrive(caller, queue, request);
  }

  @Post('move')
  @Requires('read', 'queue')
  @Operation({
    id: 'move',
    summary: 'Move messages to another queue, in order and unchanged',
    description: 'Also needs the `write` scope for `to`.',
    body: MoveRequest,
    example: { to: 'history', max: 1000 },
    returns: Moved,
    problems: [...QUEUE_PROBLEMS, ...PUBLISH_PROBLEMS, 'schema-violation', 'unreadable-message'],
  })
  move(
    @CurrentCaller() caller: Caller,
    @PathName() queue: string,
    @JsonBody(MoveRequest) request: MoveRequest,
  ): Promise<Moved> {
    return this.mover.move(caller, queue, request);
  }
}

import { Controller, Get, Post, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import { JsonBody, PathName, ValidQuery } from '../../http/requests/request-parts.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { sendResults } from '../../http/responses/send-json.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { Clients } from '../../http/server/clients.js';
import { listenerOf, Settles, StreamsEvents } from './consume.decorators.js';
import { EncodingOption, ExtendRequest, Pulled, PullRequest, QueueEventsQuery, Receipts } from './consume.dto.js';
import { QueueEvents } from './events/queue-events.js';
import { Leases } from './leases/leases.js';
import { Settler } from './leases/settler.js';
import { PullService } from './pull/pull.service.js';
import { sendPulled } from './pull/send-pulled.http.js';

@ApiTags('Consume')
@Controller('v1/queues/:queue')
export class ConsumeController {
  constructor(
    private readonly pulls: PullService,
    private readonly responses: MessageResponses,
    private readonly clients: Clients,
    private readonly queueEvents: QueueEvents,
    private readonly settler: Settler,
    private readonly leases: Leases,
  ) {}

  @Post('pull')
  @Requires('read', 'queue')
  @Operation({
    id: 'pull',
    summary: 'Pull messages, waiting if none are ready',
    query: EncodingOption,
    body: PullRequest,
    example: { max: 10, waitMs: 1000 },
    returns: Pulled,
    problems: [...QUEUE_PROBLEMS, 'shutting-down', 'unreadable-message'],
  })
  async pull(
    @PathName() queue: string,
    @JsonBody(PullRequest) request: PullRequest,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    const { caller, query } = reply.request;
    const pulled = await this.pulls.pull(caller, queue, request, (wait) => this.clients.track('poll', reply, wait));
    await sendPulled(
      this.responses,
      reply,
      pulled,
      (request.encoding ?? (query as EncodingOption).encoding) === 'base64',
    );
  }

  @Get('events')
  @ApiTags('Events')
  @StreamsEvents('queue', {
    id: 'queueEvents',
    summary: 'Consume a queue as server-sent events',
    query: QueueEventsQuery,
    problems: QUEUE_PROBLEMS,
  })
  events(@PathName() queue: string, @ValidQuery() query: QueueEventsQuery, @Res() reply: FastifyReply): Promise<void> {
    return this.queueEvents.serve(reply.request.caller, queue, query, listenerOf(reply));
  }

  @Post('ack')
  @Settles('ack', 'Remove finished messages from the queue')
  async ack(
    @PathName() queue: string,
    @JsonBody(Receipts) { receipts }: Receipts,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    sendResults(reply, await this.settler.settle(reply.request.caller, queue, receipts, { action: 'ack' }));
  }

  @Post('nack')
  @Settles('nack', 'Requeue messages immediately')
  async nack(
    @PathName() queue: string,
    @JsonBody(Receipts) { receipts }: Receipts,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    sendResults(reply, await this.settler.settle(reply.request.caller, queue, receipts, { action: 'nack' }));
  }

  @Post('reject')
  @Settles('reject', 'Send messages to the queue’s dead-letter exchange, or drop them if it has none')
  async reject(
    @PathName() queue: string,
    @JsonBody(Receipts) { receipts }: Receipts,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    sendResults(reply, await this.settler.settle(reply.request.caller, queue, receipts, { action: 'reject' }));
  }

  @Post('extend')
  @Settles('extend', 'Extend leases', ExtendRequest, { leaseMs: 60_000 })
  async extend(
    @PathName() queue: string,
    @JsonBody(ExtendRequest) request: ExtendRequest,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    const command = { action: 'extend', leaseMs: this.leases.checkedDuration(request.leaseMs) };
    sendResults(reply, await this.settler.settle(reply.request.caller, queue, request.receipts, command));
  }
}

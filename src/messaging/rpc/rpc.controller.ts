import { applyDecorators, Controller, Post, Req, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import { runInSlices } from '../../core/input/steps.js';
import type { Target, TargetKind } from '../../core/message/names.js';
import { deliverySteps } from '../../core/message/to-delivery.js';
import { BodyReader } from '../../http/requests/body-reader.js';
import { PathName } from '../../http/requests/request-parts.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { Configure } from '../../http/routes/route-config.js';
import { Clients } from '../../http/server/clients.js';
import { Delivery, EncodingOption } from '../consume/consume.dto.js';
import { Published } from '../publish/message.dto.js';
import { exampleMessage, PUBLISH_PROBLEMS, targetProblems } from '../publish/publish.controller.js';
import { readReply, readRequest } from './read-rpc.http.js';
import { Replier } from './replier.js';
import { Requester, type SentRequest } from './requester.js';
import { ReplyRequest, RequestMessage } from './rpc.dto.js';

const Requests = (id: string, kind: TargetKind): MethodDecorator =>
  applyDecorators(
    Requires('write', kind),
    Configure({ publishes: true }),
    Operation({
      id,
      summary: `Publish a request to the ${kind} and wait for its reply`,
      description:
        'The call fails with `reply-timeout` unless a worker replies. To be that worker, pull the request while ' +
        'this call waits, and pass its receipt to the reply route.',
      query: EncodingOption,
      body: RequestMessage,
      example: { ...exampleMessage(kind), timeoutMs: 60_000 },
      returns: Delivery,
      problems: [...targetProblems(kind), 'reply-timeout'],
    }),
  );

@ApiTags('Request and reply')
@Controller('v1')
export class RpcController {
  constructor(
    private readonly requester: Requester,
    private readonly replier: Replier,
    private readonly clients: Clients,
    private readonly bodies: BodyReader,
    private readonly responses: MessageResponses,
  ) {}

  @Post('exchanges/:exchange/request')
  @Requests('requestViaExchange', 'exchange')
  viaExchange(@PathName() name: string, @Res() reply: FastifyReply): Promise<void> {
    return this.request({ kind: 'exchange', name }, reply);
  }

  @Post('queues/:queue/request')
  @Requests('requestViaQueue', 'queue')
  viaQueue(@PathName() name: string, @Res() reply: FastifyReply): Promise<void> {
    return this.request({ kind: 'queue', name }, reply);
  }

  @Post('queues/:queue/reply')
  @Requires('read', 'queue')
  @Configure({ publishes: true })
  @Operation({
    id: 'reply',
    summary: 'Answer a leased request, then ack it',
    description: '`routed` is false if the requester’s reply queue no longer exists.',
    body: ReplyRequest,
    example: { receipt: 'the receipt of the request', message: { body: { total: 42 } } },
    returns: Published,
    problems: ['lease-lost', 'schema-violation', ...PUBLISH_PROBLEMS],
  })
  async reply(@PathName() queue: string, @Req() request: FastifyRequest): Promise<Published> {
    const { receipt, draft } = await readReply(queue, request);
    return this.replier.reply(request.caller, queue, receipt, draft);
  }

  private async request(target: Target, reply: FastifyReply): Promise<void> {
    const { request } = reply;
    const answer = await this.clients.track('request', reply, async (signal) => {
      const sent = await this.send(target, request, signal);
      return sent.reply;
    });
    const exactBytes = (request.query as EncodingOption).encoding === 'base64';
    await this.responses.send(
      reply,
      answer.content.length,
      () => runInSlices(deliverySteps(answer, exactBytes)),
      'maybe',
    );
  }

  /** Releases every reference to the message before it returns, so a waiting request keeps no body in memory. */
  private async send(target: Target, request: FastifyRequest, signal: AbortSignal): Promise<SentRequest> {
    const { draft, timeoutMs } = await readRequest(target, request);
    const sent = await this.requester.request(request.caller, target, draft, timeoutMs, signal);
    request.body = undefined;
    this.bodies.release(request.raw);
    return sent;
  }
}

import { applyDecorators, Controller, HttpCode, Post, Res } from '@nestjs/common';
import { ApiBasicAuth, ApiBearerAuth, ApiBody, ApiOperation, ApiResponse, ApiTags } from '@nestjs/swagger';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Settings } from '../../core/config/settings.js';
import type { Dto } from '../../core/input/fields.js';
import { Problem, quote } from '../../core/problem/problem.js';
import { checkPath } from '../../http/requests/request-intake.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Configure } from '../../http/routes/route-config.js';
import { Clients } from '../../http/server/clients.js';
import { onlyResult } from '../publish/dispatcher.js';
import { PublishService } from '../publish/publish.service.js';
import { CompatibleError, CompatibleGet, CompatiblePublish, GotMessage, Routed } from './compatible.dto.js';
import { Getter } from './getter.js';
import { readGet, readPublish } from './read-requests.http.js';
import { sendError } from './send-error.http.js';

function Compatible(
  operationId: string,
  summary: string,
  body: Dto,
  example: object,
  returns: Dto | [Dto],
): MethodDecorator {
  return applyDecorators(
    HttpCode(200),
    Configure({ externalFormat: true, basicAuth: true, sendProblem: sendError }),
    ApiBasicAuth(),
    ApiBearerAuth(),
    ApiOperation({ operationId, summary }),
    ApiBody({ type: body, examples: { typical: { value: example } } }),
    ApiResponse({ status: 200, description: 'The request succeeded.', type: returns }),
    ...[400, 401, 404, 422, 429, 503].map((status) =>
      ApiResponse({ status, description: 'The request failed.', type: CompatibleError }),
    ),
  );
}

@ApiTags('Management API')
@Controller('api')
export class CompatibleController {
  private readonly vhost: string;

  constructor(
    private readonly publishing: PublishService,
    private readonly getter: Getter,
    private readonly clients: Clients,
    private readonly responses: MessageResponses,
    settings: Settings,
  ) {
    this.vhost = vhostOf(settings);
  }

  @Post('exchanges/:vhost/:name/publish')
  @Requires('write', 'exchange')
  @Configure({ publishes: true })
  @Compatible(
    'compatiblePublish',
    'Publish one message, as RabbitMQ’s own route does',
    CompatiblePublish,
    { properties: { delivery_mode: 2 }, routing_key: 'order.created', payload: 'Hello', payload_encoding: 'string' },
    Routed,
  )
  async publish(@Res() reply: FastifyReply): Promise<void> {
    const { request } = reply;
    const name = this.nameIn(request);
    const drafts = await readPublish(name, request);
    const { routed } = onlyResult(await this.publishing.publish(request.caller, { kind: 'exchange', name }, drafts));
    void reply.send({ routed });
  }

  @Post('queues/:vhost/:name/get')
  @Requires('read', 'queue')
  @Compatible(
    'compatibleGet',
    'Get messages, as RabbitMQ’s own route does',
    CompatibleGet,
    { count: 5, ackmode: 'ack_requeue_true', encoding: 'auto' },
    [GotMessage],
  )
  get(@Res() reply: FastifyReply): Promise<void> {
    const { request } = reply;
    return this.getter.get(
      request.caller,
      this.nameIn(request),
      readGet(request),
      (wait) => this.clients.track('poll', reply, wait),
      (json) => this.responses.write(reply, json),
    );
  }

  private nameIn({ params }: FastifyRequest): string {
    const { vhost, name } = params as { vhost: string; name: string };
    if (vhost !== this.vhost)
      throw new Problem('route-not-found', `This gateway does not serve the vhost ${quote(vhost)}.`);
    checkPath({ name });
    return name;
  }
}

import { Controller, Get, Post, Res } from '@nestjs/common';
import { ApiBody, ApiConsumes, ApiTags } from '@nestjs/swagger';
import type { FastifyReply, FastifyRequest } from 'fastify';
import { CurrentCaller, RequiresMonitor, Signed } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { decodeHeader } from '../../core/input/decode-text.js';
import { BodyReader } from '../../http/requests/body-reader.js';
import { bodyBytes, pathName } from '../../http/requests/request-parts.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { Configure } from '../../http/routes/route-config.js';
import { PUBLISH_PROBLEMS } from '../../messaging/publish/publish.controller.js';
import { rawDraft } from '../../messaging/publish/read-drafts.http.js';
import type { Hook } from './inbound-entry.js';
import { InboundHooks } from './inbound-hooks.js';
import { InboundStates, Received } from './inbound.dto.js';
import { Receiver } from './receiver.js';
import type { Call } from './verify.js';

@ApiTags('Incoming webhooks')
@Controller('v1/inbound')
export class InboundController {
  constructor(
    private readonly hooks: InboundHooks,
    private readonly receiver: Receiver,
    private readonly bodies: BodyReader,
  ) {}

  @Get()
  @RequiresMonitor()
  @Operation({
    id: 'listInbound',
    summary: 'List the incoming webhooks and their latest results on this replica',
    returns: InboundStates,
    problems: [],
  })
  list(@CurrentCaller() caller: Caller): InboundStates {
    return this.hooks.states(caller);
  }

  @Post(':name')
  @Signed()
  @Configure({ externalFormat: true, readsOwnBody: true, rawBody: true, publishes: true })
  @Operation({
    id: 'receiveWebhook',
    summary: 'Publish another service’s signed call, byte for byte',
    description: 'The signature is the credential. `CONFIG_FILE` names the provider, the secrets and the target.',
    body: 'custom',
    returns: Received,
    problems: [
      ...PUBLISH_PROBLEMS,
      'route-not-found',
      'schema-violation',
      'target-unavailable',
      'database-unavailable',
    ],
  })
  @ApiConsumes('application/json', '*/*')
  @ApiBody({ required: false, schema: { type: 'string' } })
  async receive(@Res() reply: FastifyReply): Promise<void> {
    const { request } = reply;
    const hook = this.hooks.find(pathName(request));
    const received = await this.receiver.receive(hook, {
      read: () => this.read(request, hook),
      draft: (options) => {
        const headers = Object.fromEntries(
          Object.entries(request.headers)
            .filter(([name]) => hook.forwardsHeader(name))
            .map(([name, value]) => [name, decodeHeader(String(value))]),
        );
        return rawDraft(hook.target, request, { ...options, headers });
      },
    });
    void reply.send(received);
  }

  private read(request: FastifyRequest, { provider }: Hook): Promise<Call> {
    const header = (name: string): string | undefined => request.raw.headersDistinct[name]?.[0];
    return new Promise((resolve, reject) =>
      this.bodies.read(
        request,
        { ...request.routeOptions.config, senderLimit: provider.maxBodyBytes },
        (problem, body) => {
          request.body = body;
          if (problem) reject(problem);
          else resolve({ header, body: bodyBytes(request) });
        },
      ),
    );
  }
}

import { Controller, Post, Res } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import { fingerprintOf } from '../../core/message/fingerprint.js';
import { JsonBody, PathName } from '../../http/requests/request-parts.js';
import { acceptsLines } from '../../http/responses/line-response.js';
import { MessageResponses } from '../../http/responses/message-responses.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { Clients } from '../../http/server/clients.js';
import { Peeked, PeekRequest } from './browse.dto.js';
import { Peeker } from './peeker.js';
import { type PeekedMessage, sendPeeked, sendPeekedLines } from './send-peeked.http.js';

/** Empties the list, so that the messages can be freed as soon as they are rendered. */
function toShown(messages: Incoming[], { withFingerprints }: PeekRequest): PeekedMessage[] {
  return messages
    .splice(0)
    .map((message) => ({ message, more: withFingerprints ? { fingerprint: fingerprintOf(message) } : undefined }));
}

@ApiTags('Consume')
@Controller('v1/queues/:queue')
export class PeekController {
  constructor(
    private readonly peeker: Peeker,
    private readonly clients: Clients,
    private readonly responses: MessageResponses,
  ) {}

  @Post('peek')
  @Requires('read', 'queue')
  @Operation({
    id: 'peek',
    summary: 'Read messages without removing them',
    description:
      'Returns the first messages, or searches the whole queue for `messageIds` and `reason`. With ' +
      '`Accept: application/x-ndjson`, the response has one delivery per line, and no limit. Returns 409 if peeking ' +
      'could make the broker drop a message. To read a whole quorum queue, the gateway may replace each message with ' +
      'a copy, which mixes them with those that are published meanwhile.',
    body: PeekRequest,
    example: { max: 10 },
    // NDJSON is not listed as a content type, because openapi-fetch would merge its type with that of the JSON.
    returns: Peeked,
    problems: [...QUEUE_PROBLEMS, 'shutting-down', 'broker-blocked', 'broker-rejected', 'confirm-timeout'],
  })
  async peek(
    @PathName() queue: string,
    @JsonBody(PeekRequest) request: PeekRequest,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    if (acceptsLines(reply.request)) return this.stream(queue, request, reply);
    const messages = await this.peeker.peek(reply.request.caller, queue, request);
    await sendPeeked(this.responses, reply, toShown(messages, request), request);
  }

  private stream(queue: string, request: PeekRequest, reply: FastifyReply): Promise<void> {
    const { caller } = reply.request;
    return this.responses.sendLines(reply, (lines) =>
      this.clients.track('poll', reply, (signal) =>
        this.peeker.stream(
          caller,
          queue,
          request,
          (messages) => sendPeekedLines(lines, toShown(messages, request), request),
          signal,
        ),
      ),
    );
  }
}

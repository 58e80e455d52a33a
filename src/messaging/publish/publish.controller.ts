import { applyDecorators, Controller, Post, Res, type Type } from '@nestjs/common';
import { ApiBody, ApiConsumes, ApiHeader, ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { Requires } from '../../auth/access.decorator.js';
import type { Target, TargetKind } from '../../core/message/names.js';
import { Problem, type ProblemCode } from '../../core/problem/problem.js';
import { Refusals } from '../../http/problems/refusals.js';
import { pathName } from '../../http/requests/request-parts.js';
import { sendResults } from '../../http/responses/send-json.js';
import { ANY_BYTES, Operation, type OperationSpec } from '../../http/routes/operation.decorator.js';
import { Configure } from '../../http/routes/route-config.js';
import { onlyResult, type Result } from './dispatcher.js';
import type { Draft } from './draft.js';
import { Batch, BatchResults, Message, Published, RawOptions } from './message.dto.js';
import { PublishService } from './publish.service.js';
import { idempotencyKeyOf, readBatch, readRaw, readSingle } from './read-drafts.http.js';

export const PUBLISH_PROBLEMS: ProblemCode[] = [
  'broker-blocked',
  'broker-rejected',
  'shutting-down',
  'confirm-timeout',
];

export function targetProblems(kind: TargetKind): ProblemCode[] {
  const own: ProblemCode[] = kind === 'queue' ? ['queue-not-found'] : ['exchange-not-found', 'unroutable'];
  return [...own, ...PUBLISH_PROBLEMS, 'rate-limited', 'schema-violation'];
}

export function exampleMessage(kind: TargetKind): object {
  return { ...(kind === 'exchange' && { routingKey: 'order.created' }), headers: { region: 'eu' }, body: { id: 7 } };
}

/**
 * Creates the publish controller for exchanges or for queues, which have the same three routes.
 *
 * These busy routes send their own replies. When Nest sends a reply, it puts the request in a WeakMap. That promotes
 * the request to the old generation and triples the cost of garbage collection.
 */
export function publishController(kind: TargetKind): Type {
  const suffix = kind === 'queue' ? 'ToQueue' : 'ToExchange';
  const Publishes = (spec: Omit<OperationSpec, 'problems'>): MethodDecorator =>
    applyDecorators(
      Requires('write', kind),
      Configure({ publishes: true }),
      Operation({
        ...spec,
        id: spec.id + suffix,
        problems: [...targetProblems(kind), 'idempotency-conflict', 'database-unavailable'],
      }),
      ApiHeader({
        name: 'Idempotency-Key',
        required: false,
        description: 'A retry with the same key does not publish the confirmed messages again.',
      }),
    );

  @ApiTags('Publish')
  @Controller(`v1/${kind}s/:${kind}/publish`)
  class PublishController {
    constructor(
      private readonly service: PublishService,
      private readonly refusals: Refusals,
    ) {}

    @Post()
    @Publishes({
      id: 'publish',
      summary: `Publish one message to the ${kind}`,
      body: Message,
      example: exampleMessage(kind),
      returns: Published,
    })
    async single(@Res() reply: FastifyReply): Promise<void> {
      void reply.send(onlyResult(await this.publish(readSingle, reply)));
    }

    @Post('batch')
    @Publishes({
      id: 'publishBatch',
      summary: `Publish up to 1,000 messages to the ${kind}, in order`,
      description:
        'The body may also be a bare array of messages. With `Content-Type: application/x-ndjson`, the body has one message per line.',
      body: Batch,
      example: { messages: [exampleMessage(kind)] },
      returns: BatchResults,
      partial: true,
    })
    async batch(@Res() reply: FastifyReply): Promise<void> {
      const results = await this.publish(readBatch, reply);
      const throttled = results.find((result) => result instanceof Problem && result.status === 429);
      if (throttled) this.refusals.record(reply.request, throttled as Problem);
      sendResults(
        reply,
        results.map((result) => (result instanceof Problem ? result : { status: 200, ...result })),
      );
    }

    @Post('raw')
    @Configure({ rawBody: true, headerParameters: true })
    @Publishes({
      id: 'publishRaw',
      summary: `Publish the request body to the ${kind}, byte for byte`,
      description:
        '`Content-Type` and `Content-Encoding` become message properties. Add headers as `header.Name=value` in the query.',
      query: RawOptions,
      body: 'custom',
      returns: Published,
    })
    @ApiConsumes('text/plain', 'application/octet-stream', '*/*')
    @ApiBody({ required: false, schema: { ...ANY_BYTES, example: 'Any bytes' } })
    async raw(@Res() reply: FastifyReply): Promise<void> {
      void reply.send(onlyResult(await this.publish(readRaw, reply)));
    }

    private publish(read: typeof readSingle, reply: FastifyReply): Promise<Result[]> {
      const target = { kind, name: pathName(reply.request) };
      const drafts = read(target, reply.request);
      return Array.isArray(drafts)
        ? this.send(target, drafts, reply)
        : drafts.then((resolved) => this.send(target, resolved, reply));
    }

    private send(target: Target, drafts: Draft[], reply: FastifyReply): Promise<Result[]> {
      const { request } = reply;
      const key = idempotencyKeyOf(target, request);
      if (!key) return this.service.publish(request.caller, target, drafts);
      return this.service.publishOnce(request.caller, target, drafts, key).then(({ results, replayed }) => {
        if (replayed) reply.header('idempotency-replayed', 'true');
        return results;
      });
    }
  }
  return PublishController;
}

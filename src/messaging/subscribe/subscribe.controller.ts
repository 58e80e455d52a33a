import { Controller, Get, Res } from '@nestjs/common';
import { ApiHeader, ApiTags } from '@nestjs/swagger';
import type { FastifyReply } from 'fastify';
import { listenerOf, StreamsEvents } from '../consume/consume.decorators.js';
import { QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { PathName, ValidQuery } from '../../http/requests/request-parts.js';
import { Configure } from '../../http/routes/route-config.js';
import { ExchangeEvents } from './exchanges/exchange-events.js';
import { StreamEvents } from './streams/stream-events.js';
import { ExchangeEventsQuery, StreamEventsQuery } from './subscribe.dto.js';

@ApiTags('Events')
@Controller('v1')
export class SubscribeController {
  constructor(
    private readonly exchangeEvents: ExchangeEvents,
    private readonly streamEvents: StreamEvents,
  ) {}

  @Get('exchanges/:exchange/events')
  @Configure({ headerParameters: true })
  @StreamsEvents('exchange', {
    id: 'exchangeEvents',
    summary: 'Get every matching message, live',
    description: 'To match on headers, add `header.Name=value` to the query.',
    query: ExchangeEventsQuery,
    problems: ['exchange-not-found'],
  })
  exchange(
    @PathName() exchange: string,
    @ValidQuery() query: ExchangeEventsQuery,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    return this.exchangeEvents.serve(exchange, query, reply.request.caller, listenerOf(reply));
  }

  @Get('streams/:stream/events')
  @StreamsEvents('queue', {
    id: 'streamEvents',
    summary: 'Read a stream queue, with no gaps or duplicates across reconnects',
    query: StreamEventsQuery,
    problems: QUEUE_PROBLEMS,
  })
  @ApiHeader({
    name: 'Last-Event-ID',
    required: false,
    description: 'Resumes after this id. EventSource sends this header automatically.',
  })
  stream(
    @PathName() stream: string,
    @ValidQuery() query: StreamEventsQuery,
    @Res() reply: FastifyReply,
  ): Promise<void> {
    return this.streamEvents.serve(reply.request.caller, stream, query, listenerOf(reply));
  }
}

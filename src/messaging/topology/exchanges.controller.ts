import { Controller, Delete, Get, Post, Put } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import { AnyCaller, CurrentCaller, RequiresInspect } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { JsonBody, PathName, ValidQuery } from '../../http/requests/request-parts.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { Listing } from './listing.js';
import { Preview, PreviewRequest } from './routing/route-preview.dto.js';
import { RoutePreview } from './routing/route-preview.js';
import { ChangesBinding, Configures } from './topology.decorators.js';
import {
  BindingRequest,
  Bindings,
  DeleteExchangeQuery,
  ExchangePage,
  ExchangeRequest,
  Named,
  PageQuery,
} from './topology.dto.js';
import { TopologyService } from './topology.service.js';

@ApiTags('Topology')
@Controller('v1/exchanges')
export class ExchangesController {
  constructor(
    private readonly topology: TopologyService,
    private readonly listing: Listing,
    private readonly routes: RoutePreview,
  ) {}

  @Get()
  @AnyCaller()
  @Operation({
    id: 'listExchanges',
    summary: 'List the exchanges that you may see',
    query: PageQuery,
    returns: ExchangePage,
    problems: ['not-configured'],
  })
  list(@CurrentCaller() caller: Caller, @ValidQuery() query: PageQuery): Promise<ExchangePage> {
    return this.listing.exchanges(caller, query);
  }

  @Put(':name')
  @Configures('exchange', {
    id: 'declareExchange',
    summary: 'Declare an exchange',
    body: ExchangeRequest,
    example: { type: 'topic' },
    returns: Named,
    problems: ['topology-conflict'],
  })
  declare(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(ExchangeRequest) request: ExchangeRequest,
  ): Promise<Named> {
    return this.topology.declareExchange(caller, name, request);
  }

  @Get(':name')
  @RequiresInspect('exchange')
  @Operation({
    id: 'getExchange',
    summary: 'Check that an exchange exists',
    returns: Named,
    problems: ['exchange-not-found'],
  })
  inspect(@CurrentCaller() caller: Caller, @PathName() name: string): Promise<Named> {
    return this.topology.inspectExchange(caller, name);
  }

  @Delete(':name')
  @Configures('exchange', {
    id: 'deleteExchange',
    summary: 'Delete an exchange',
    query: DeleteExchangeQuery,
    returns: Named,
    problems: ['exchange-not-found', 'topology-conflict'],
  })
  delete(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @ValidQuery() { ifUnused }: DeleteExchangeQuery,
  ): Promise<Named> {
    return this.topology.deleteExchange(caller, name, ifUnused);
  }

  @Get(':name/bindings')
  @RequiresInspect('exchange')
  @Operation({
    id: 'listExchangeBindings',
    summary: 'List the bindings that lead to this exchange',
    returns: Bindings,
    problems: ['exchange-not-found', 'not-configured'],
  })
  bindings(@CurrentCaller() caller: Caller, @PathName() name: string): Promise<Bindings> {
    return this.listing.bindings(caller, { kind: 'exchange', name });
  }

  @Post(':name/preview')
  @RequiresInspect('exchange')
  @Operation({
    id: 'previewRouting',
    summary: 'Show which queues a message would reach, without publishing it',
    description: 'It follows bindings between exchanges, and alternate exchanges.',
    body: PreviewRequest,
    example: { routingKey: 'order.created' },
    returns: Preview,
    problems: ['exchange-not-found', 'not-configured'],
  })
  preview(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(PreviewRequest) request: PreviewRequest,
  ): Promise<Preview> {
    return this.routes.of(caller, name, request);
  }

  @Post(':name/bind')
  @ChangesBinding('exchange', 'bindExchange', 'Route another exchange’s messages to this one')
  bind(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(BindingRequest) request: BindingRequest,
  ): Promise<object> {
    return this.topology.bind(caller, { kind: 'exchange', name }, request);
  }

  @Post(':name/unbind')
  @ChangesBinding('exchange', 'unbindExchange', 'Remove a binding to this exchange')
  unbind(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(BindingRequest) request: BindingRequest,
  ): Promise<object> {
    return this.topology.unbind(caller, { kind: 'exchange', name }, request);
  }
}

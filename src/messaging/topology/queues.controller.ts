import { Controller, Delete, Get, Post, Put } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import { AnyCaller, CurrentCaller, RequiresInspect } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { JsonBody, PathName, ValidQuery } from '../../http/requests/request-parts.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { ExactChoice } from '../browse/browse.dto.js';
import { Listing } from './listing.js';
import { ChangesBinding, Configures } from './topology.decorators.js';
import {
  BindingRequest,
  Bindings,
  DeletedQueue,
  DeleteQueueQuery,
  PageQuery,
  Purged,
  QueueInfo,
  QueuePage,
  QueueRequest,
} from './topology.dto.js';
import { TopologyService } from './topology.service.js';

@ApiTags('Topology')
@Controller('v1/queues')
export class QueuesController {
  constructor(
    private readonly topology: TopologyService,
    private readonly listing: Listing,
  ) {}

  @Get()
  @AnyCaller()
  @Operation({
    id: 'listQueues',
    summary: 'List the queues that you may see',
    query: PageQuery,
    returns: QueuePage,
    problems: ['not-configured'],
  })
  list(@CurrentCaller() caller: Caller, @ValidQuery() query: PageQuery): Promise<QueuePage> {
    return this.listing.queues(caller, query);
  }

  @Put(':name')
  @Configures('queue', {
    id: 'declareQueue',
    summary: 'Declare a queue, with its bindings',
    body: QueueRequest,
    example: { bindings: [{ source: 'orders', routingKey: 'order.*' }] },
    returns: QueueInfo,
    problems: ['topology-conflict', 'queue-locked', 'exchange-not-found'],
  })
  declare(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(QueueRequest) request: QueueRequest,
  ): Promise<QueueInfo> {
    return this.topology.declareQueue(caller, name, request);
  }

  @Get(':name')
  @RequiresInspect('queue')
  @Operation({
    id: 'getQueue',
    summary: 'Count a queue’s messages and consumers',
    returns: QueueInfo,
    problems: ['queue-not-found', 'queue-locked'],
  })
  inspect(@CurrentCaller() caller: Caller, @PathName() name: string): Promise<QueueInfo> {
    return this.topology.inspectQueue(caller, name);
  }

  @Delete(':name')
  @Configures('queue', {
    id: 'deleteQueue',
    summary: 'Delete a queue and its messages',
    query: DeleteQueueQuery,
    returns: DeletedQueue,
    problems: [...QUEUE_PROBLEMS, 'topology-conflict'],
  })
  delete(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @ValidQuery() query: DeleteQueueQuery,
  ): Promise<DeletedQueue> {
    return this.topology.deleteQueue(caller, name, query);
  }

  @Get(':name/bindings')
  @RequiresInspect('queue')
  @Operation({
    id: 'listQueueBindings',
    summary: 'List the bindings that lead to this queue',
    returns: Bindings,
    problems: ['queue-not-found', 'not-configured'],
  })
  bindings(@CurrentCaller() caller: Caller, @PathName() name: string): Promise<Bindings> {
    return this.listing.bindings(caller, { kind: 'queue', name });
  }

  @Post(':name/bind')
  @ChangesBinding('queue', 'bindQueue', 'Route an exchange’s messages to this queue')
  bind(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(BindingRequest) request: BindingRequest,
  ): Promise<object> {
    return this.topology.bind(caller, { kind: 'queue', name }, request);
  }

  @Post(':name/unbind')
  @ChangesBinding('queue', 'unbindQueue', 'Remove a binding to this queue')
  unbind(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(BindingRequest) request: BindingRequest,
  ): Promise<object> {
    return this.topology.unbind(caller, { kind: 'queue', name }, request);
  }

  @Post(':name/purge')
  @Configures('queue', {
    id: 'purgeQueue',
    summary: 'Delete a queue’s ready messages, or only the selected ones',
    body: ExactChoice,
    example: { messageIds: ['the id of a message'] },
    returns: Purged,
    problems: [...QUEUE_PROBLEMS, 'shutting-down', 'broker-blocked', 'broker-rejected'],
  })
  purge(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(ExactChoice) choice: ExactChoice,
  ): Promise<Purged> {
    return this.topology.purge(caller, name, choice);
  }
}

import { Controller, Put } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import { CurrentCaller } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { Problem } from '../../core/problem/problem.js';
import { JsonBody, PathName } from '../../http/requests/request-parts.js';
import { Configures } from './topology.decorators.js';
import { QueueInfo, QueueRequest } from './topology.dto.js';
import { TopologyService } from './topology.service.js';

@ApiTags('Topology')
@Controller('v1/streams')
export class StreamsController {
  constructor(private readonly topology: TopologyService) {}

  @Put(':stream')
  @Configures('queue', {
    id: 'declareStream',
    summary: 'Declare a stream, with its bindings',
    description: 'This is the same as declaring a queue with `"type": "stream"`.',
    body: QueueRequest,
    example: { maxAgeMs: 86_400_000, bindings: [{ source: 'orders', routingKey: '#' }] },
    returns: QueueInfo,
    problems: ['topology-conflict', 'queue-locked', 'exchange-not-found'],
  })
  declare(
    @CurrentCaller() caller: Caller,
    @PathName() name: string,
    @JsonBody(QueueRequest) request: QueueRequest,
  ): Promise<QueueInfo> {
    if ((request.type ?? 'stream') !== 'stream') throw Problem.invalid('type', 'must be stream on this route');
    return this.topology.declareQueue(caller, name, { ...request, type: 'stream' });
  }
}

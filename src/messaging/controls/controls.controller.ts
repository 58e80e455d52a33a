import { Controller, Get, Put } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import { CurrentCaller, Requires, RequiresInspect } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { JsonBody, PathName } from '../../http/requests/request-parts.js';
import { Operation, QUEUE_PROBLEMS } from '../../http/routes/operation.decorator.js';
import { Controls, ControlsRequest } from './controls.dto.js';
import { ControlsService } from './controls.service.js';

@ApiTags('Consume')
@Controller('v1/queues/:queue/controls')
export class ControlsController {
  constructor(private readonly controls: ControlsService) {}

  @Get()
  @RequiresInspect('queue')
  @Operation({
    id: 'getControls',
    summary: 'Show whether a queue is paused, rate limited or ordered by key',
    returns: Controls,
    problems: ['queue-not-found', 'queue-locked'],
  })
  get(@CurrentCaller() caller: Caller, @PathName() queue: string): Promise<Controls> {
    return this.controls.get(caller, queue);
  }

  @Put()
  @Requires('configure', 'queue')
  @Operation({
    id: 'setControls',
    summary: 'Pause or resume a queue, limit its rate, or order it by key',
    description:
      'Sets the fields that are given, and `null` clears one. A field in the config file wins, ' +
      'except that a queue is paused if either says so. Returns the controls in effect.',
    body: ControlsRequest,
    example: { ratePerSecond: 10 },
    returns: Controls,
    problems: [...QUEUE_PROBLEMS, 'not-configured', 'database-unavailable'],
  })
  set(
    @CurrentCaller() caller: Caller,
    @PathName() queue: string,
    @JsonBody(ControlsRequest) request: ControlsRequest,
  ): Promise<Controls> {
    return this.controls.set(caller, queue, request);
  }
}

import { Controller, Get } from '@nestjs/common';
import { ApiTags } from '@nestjs/swagger';
import { CurrentCaller, RequiresMonitor } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { WebhookStates } from './webhook.dto.js';
import { Webhooks } from './webhooks.js';

@ApiTags('Operations')
@Controller('v1/webhooks')
export class WebhooksController {
  constructor(private readonly webhooks: Webhooks) {}

  @Get()
  @RequiresMonitor()
  @Operation({
    id: 'listWebhooks',
    summary: 'List the webhooks and their state on this replica',
    returns: WebhookStates,
    problems: [],
  })
  list(@CurrentCaller() caller: Caller): WebhookStates {
    return this.webhooks.states(caller);
  }
}

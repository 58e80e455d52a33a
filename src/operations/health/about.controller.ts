import { Controller, Get } from '@nestjs/common';
import { ApiProperty, ApiTags } from '@nestjs/swagger';
import { AnyCaller, CurrentCaller } from '../../auth/access.decorator.js';
import { Caller } from '../../auth/caller.js';
import { ManagementApi } from '../../broker/management-api.js';
import { callerName } from '../../core/limits/accounts.js';
import { Operation } from '../../http/routes/operation.decorator.js';
import { Database } from '../../stores/database/database.js';

class About {
  @ApiProperty({ description: 'Your name in metrics and logs.' }) caller!: string;
  @ApiProperty({ description: 'Whether you have the `monitor` scope.' }) canMonitor!: boolean;
  @ApiProperty({ description: 'Whether your scopes cover every queue.' }) seesAllQueues!: boolean;
  @ApiProperty({ description: 'Whether `MANAGEMENT_URL` is set. Listing needs it.' }) hasManagementApi!: boolean;
  @ApiProperty({ description: 'Whether there is a database. Changing schedules and queue controls needs it.' })
  hasDatabase!: boolean;
}

@ApiTags('Operations')
@Controller('v1/about')
export class AboutController {
  constructor(
    private readonly management: ManagementApi,
    private readonly database: Database,
  ) {}

  @Get()
  @AnyCaller()
  @Operation({
    id: 'getAbout',
    summary: 'Show what is configured, and how much of it you may see',
    returns: About,
    problems: [],
  })
  about(@CurrentCaller() caller: Caller): About {
    return {
      caller: callerName(caller.account.id),
      canMonitor: caller.hasScope('monitor'),
      seesAllQueues: caller.inspectsAllQueues,
      hasManagementApi: this.management.configured,
      hasDatabase: this.database.configured,
    };
  }
}

import { Controller, Get, Header, Query } from '@nestjs/common';
import { ApiOperation, ApiProperty, ApiPropertyOptional, ApiQuery, ApiResponse, ApiTags } from '@nestjs/swagger';
import { Public } from '../../auth/access.decorator.js';
import { Broker } from '../../broker/broker.js';
import { Handover } from '../../http/server/handover.js';
import { ApiProblems } from '../../http/routes/operation.decorator.js';
import { Bool } from '../../core/input/fields.js';
import { parseTextDto } from '../../core/input/parse-dto.js';
import { shuttingDown } from '../../core/lifecycle/drain.js';

class Health {
  @ApiProperty({ enum: ['ok'] }) status!: 'ok';
}

class Readiness extends Health {
  @ApiPropertyOptional({
    description: 'The broker’s reason, while an alarm blocks publishing.',
    example: 'low on memory',
  })
  blocked?: string;
}

class ReadinessQuery {
  @Bool({
    default: false,
    description:
      'Stay ready during a broker outage, if the replica has connected before. A load balancer with no ready replica ' +
      'returns its own 503, after which EventSource never reconnects.',
  })
  throughOutages!: boolean;
}

@ApiTags('Operations')
@Controller()
export class HealthController {
  constructor(
    private readonly broker: Broker,
    private readonly handover: Handover,
  ) {}

  @Get('healthz')
  @Public()
  @Header('cache-control', 'no-store')
  @ApiOperation({ operationId: 'getHealth', summary: 'Check that the process is running' })
  @ApiResponse({
    status: 200,
    description: 'The process is running, with or without a broker connection.',
    type: Health,
  })
  @ApiProblems('forbidden')
  health(): Health {
    return { status: 'ok' };
  }

  /** The replica stays ready during a broker alarm, because consumers must keep running to clear the alarm. */
  @Get('readyz')
  @Public()
  @Header('cache-control', 'no-store')
  @ApiOperation({ operationId: 'getReadiness', summary: 'Check whether this replica should receive traffic' })
  @ApiQuery({ type: ReadinessQuery })
  @ApiResponse({ status: 200, description: 'Connected and not draining.', type: Readiness })
  @ApiProblems('invalid-request', 'forbidden', 'broker-unavailable', 'shutting-down')
  readiness(@Query('throughOutages') given: unknown): Readiness {
    // Ignore other query parameters, because some probes add their own.
    const { throughOutages } = parseTextDto(ReadinessQuery, { throughOutages: given ?? false });
    if (this.handover.started) throw shuttingDown();
    if (!throughOutages || !this.broker.hasBeenReady) this.broker.requireReady();
    return { status: 'ok', blocked: this.broker.blocked };
  }
}

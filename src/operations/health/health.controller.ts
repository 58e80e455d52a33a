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
      'Stay ready while the broker is away, once it has been reached. A load balancer that is left with no replica ' +
      'answers a bare 503, on which EventSource gives up for good.',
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
  @ApiOperation({ operationId: 'getHealth', summary: 'Whether the process lives' })
  @ApiResponse({ status: 200, description: 'It lives, with or without its broker.', type: Health })
  @ApiProblems('forbidden')
  health(): Health {
    return { status: 'ok' };
  }

  /** An alarm leaves the replica ready, since consumers are what clears one. */
  @Get('readyz')
  @Public()
  @Header('cache-control', 'no-store')
  @ApiOperation({ operationId: 'getReadiness', summary: 'Whether this replica should get traffic' })
  @ApiQuery({ type: ReadinessQuery })
  @ApiResponse({ status: 200, description: 'Connected and not draining.', type: Readiness })
  @ApiProblems('invalid-request', 'forbidden', 'broker-unavailable', 'shutting-down')
  readiness(@Query('throughOutages') given: unknown): Readiness {
    // Other parameters are let pass, as some probes add their own.
    const { throughOutages } = parseTextDto(ReadinessQuery, { throughOutages: given ?? false });
    if (this.handover.started) throw shuttingDown();
    if (!throughOutages || !this.broker.hasBeenReady) this.broker.requireReady();
    return { status: 'ok', blocked: this.broker.blocked };
  }
}

import { Controller, Get, Header } from '@nestjs/common';
import { ApiOperation, ApiResponse, ApiTags } from '@nestjs/swagger';
import { Registry } from 'prom-client';
import { RequiresMonitor } from '../auth/access.decorator.js';
import { ACCESS_PROBLEMS, ApiProblems } from '../http/routes/operation.decorator.js';

@ApiTags('Operations')
@Controller('metrics')
export class MetricsController {
  constructor(private readonly registry: Registry) {}

  @Get()
  @RequiresMonitor()
  @Header('content-type', Registry.PROMETHEUS_CONTENT_TYPE)
  @ApiOperation({ operationId: 'getMetrics', summary: 'Prometheus metrics of this replica' })
  @ApiResponse({
    status: 200,
    description: 'Metrics in the Prometheus text format.',
    content: { 'text/plain': { schema: { type: 'string' } } },
  })
  @ApiProblems(...ACCESS_PROBLEMS)
  metrics(): Promise<string> {
    return this.registry.metrics();
  }
}

import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { splitList } from '../../core/config/setting-checks.js';
import { Settings } from '../../core/config/settings.js';
import { within } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import type { Spans } from './spans.js';

const FLUSH_TIMEOUT_MS = 3000;

function isEnabled(): boolean {
  const { OTEL_SDK_DISABLED, OTEL_TRACES_EXPORTER, OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_EXPORTER_OTLP_TRACES_ENDPOINT } =
    process.env;
  if (OTEL_SDK_DISABLED?.trim().toLowerCase() === 'true') return false;
  if (OTEL_TRACES_EXPORTER?.trim()) return splitList(OTEL_TRACES_EXPORTER.toLowerCase()).includes('otlp');
  return Boolean(OTEL_EXPORTER_OTLP_ENDPOINT?.trim() || OTEL_EXPORTER_OTLP_TRACES_ENDPOINT?.trim());
}

/** Loads OpenTelemetry only if the `OTEL_*` environment variables enable tracing. */
@Injectable()
export class Tracing implements OnModuleInit, OnApplicationShutdown {
  /** Undefined if tracing is disabled. */
  spans?: Spans;
  private flush?: () => Promise<void>;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  async onModuleInit(): Promise<void> {
    if (!isEnabled()) return;
    const { startExporting } = await import('./start-exporting.js');
    const { spans, flush } = await startExporting(this.settings, this.log);
    this.spans = spans;
    this.flush = flush;
  }

  async onApplicationShutdown(): Promise<void> {
    await within(FLUSH_TIMEOUT_MS, this.flush?.()).catch(() => this.log.warn('The last spans could not be exported'));
  }
}

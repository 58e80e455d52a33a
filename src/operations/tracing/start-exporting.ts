import { diag, DiagLogLevel } from '@opentelemetry/api';
import { getStringFromEnv, setGlobalErrorHandler } from '@opentelemetry/core';
import { defaultResource, detectResources, envDetector, resourceFromAttributes } from '@opentelemetry/resources';
import { BasicTracerProvider, BatchSpanProcessor, type SpanExporter } from '@opentelemetry/sdk-trace-base';
import { splitList } from '../../core/config/setting-checks.js';
import type { Settings } from '../../core/config/settings.js';
import { VERSION } from '../../core/config/version.js';
import type { Log } from '../../core/logging/log.js';
import { StartError } from '../../core/problem/start-error.js';
import { Spans } from './spans.js';

const EXPORTERS = new Map<string, () => Promise<{ OTLPTraceExporter: new () => SpanExporter }>>([
  ['http/protobuf', () => import('@opentelemetry/exporter-trace-otlp-proto')],
  ['http/json', () => import('@opentelemetry/exporter-trace-otlp-http')],
  ['grpc', () => import('@opentelemetry/exporter-trace-otlp-grpc')],
]);

/** Reads the OTLP variable for traces, or the variable for all signals if the first is not set. */
function otlpSetting(suffix: string): [name: string, value?: string] {
  const forTraces = `OTEL_EXPORTER_OTLP_TRACES_${suffix}`;
  const name = getStringFromEnv(forTraces) === undefined ? `OTEL_EXPORTER_OTLP_${suffix}` : forTraces;
  return [name, getStringFromEnv(name)?.trim()];
}

async function loadExporter(): Promise<SpanExporter> {
  const [[protocolName, protocol = 'http/protobuf'], [endpointName, endpoint]] = [
    otlpSetting('PROTOCOL'),
    otlpSetting('ENDPOINT'),
  ];
  const load = EXPORTERS.get(protocol);
  if (!load) throw new StartError(`${protocolName} must be one of ${[...EXPORTERS.keys()].join(', ')}.`);
  // Given an invalid URL, the library would export to its default address instead.
  if (endpoint !== undefined && protocol !== 'grpc' && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint)))
    throw new StartError(`${endpointName} must be a URL that starts with http:// or https://.`);
  return new (await load()).OTLPTraceExporter();
}

/** Logs only an error's code, because the library's messages can contain the endpoint or a header. */
function logExportFailures(log: Log): void {
  const warn = log.onFailure('Spans were dropped. Check the collector and the OTEL_* variables');
  setGlobalErrorHandler((error) => warn(String((error as { code?: string | number }).code ?? 'The export failed')));
  const onWarning = (text: string): void => {
    if (/^Dropped \d+ spans/.test(text)) warn('OTEL_BSP_MAX_QUEUE_SIZE was reached');
  };
  const ignore = (): void => undefined;
  diag.setLogger({ warn: onWarning, error: ignore, info: ignore, debug: ignore, verbose: ignore }, DiagLogLevel.WARN);
}

export async function startExporting(
  settings: Settings,
  log: Log,
): Promise<{ spans: Spans; flush: () => Promise<void> }> {
  logExportFailures(log);
  const resource = defaultResource()
    .merge(resourceFromAttributes({ 'service.name': 'hopgate', 'service.version': VERSION }))
    .merge(detectResources({ detectors: [envDetector] }));
  const provider = new BasicTracerProvider({
    resource,
    spanProcessors: [new BatchSpanProcessor(await loadExporter())],
  });
  const [first, second] = splitList(settings.AMQP_URL).map((url) => new URL(url));
  const server = second ? {} : { 'server.address': first?.hostname, 'server.port': Number(first?.port) || undefined };
  return { spans: new Spans(provider.getTracer('hopgate', VERSION), server), flush: () => provider.shutdown() };
}

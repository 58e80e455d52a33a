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

/** The variable for traces, or else the one for all signals. */
function otlpSetting(ending: string): [name: string, value?: string] {
  const own = `OTEL_EXPORTER_OTLP_TRACES_${ending}`;
  const name = getStringFromEnv(own) === undefined ? `OTEL_EXPORTER_OTLP_${ending}` : own;
  return [name, getStringFromEnv(name)?.trim()];
}

async function loadExporter(): Promise<SpanExporter> {
  const [[protocolName, protocol = 'http/protobuf'], [endpointName, endpoint]] = [
    otlpSetting('PROTOCOL'),
    otlpSetting('ENDPOINT'),
  ];
  const load = EXPORTERS.get(protocol);
  if (!load) throw new StartError(`${protocolName} must be one of ${[...EXPORTERS.keys()].join(', ')}.`);
  // The library would send to its default address instead.
  if (endpoint !== undefined && protocol !== 'grpc' && !(/^https?:\/\//i.test(endpoint) && URL.canParse(endpoint)))
    throw new StartError(`${endpointName} must be a URL that starts with http:// or https://.`);
  return new (await load()).OTLPTraceExporter();
}

/** The library's own words can quote the endpoint or a header, so only a code is logged. */
function reportTrouble(log: Log): void {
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
  reportTrouble(log);
  const resource = defaultResource()
    .merge(resourceFromAttributes({ 'service.name': 'hopgate', 'service.version': VERSION }))
    .merge(detectResources({ detectors: [envDetector] }));
  const provider = new BasicTracerProvider({
    resource,
    spanProcessors: [new BatchSpanProcessor(await loadExporter())],
  });
  const [only, second] = splitList(settings.AMQP_URL).map((url) => new URL(url));
  const server = second ? {} : { 'server.address': only?.hostname, 'server.port': Number(only?.port) || undefined };
  return { spans: new Spans(provider.getTracer('hopgate', VERSION), server), flush: () => provider.shutdown() };
}

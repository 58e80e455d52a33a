import {
  type Attributes,
  defaultTextMapGetter,
  defaultTextMapSetter,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
  type Tracer,
} from '@opentelemetry/api';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import {
  attemptOf,
  type Incoming,
  type Outgoing,
  type Properties,
  publishedTo,
  textHeader,
} from '../../core/message/amqp-message.js';
import { DEFAULT_EXCHANGE } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';

const KINDS = {
  send: SpanKind.PRODUCER,
  receive: SpanKind.CLIENT,
  process: SpanKind.CONSUMER,
  settle: SpanKind.CLIENT,
};

interface Operation {
  type: keyof typeof KINDS;
  name: string;
  /** The destination in the span's name. It omits routing keys, because there can be one for each user. */
  destination: string;
  attributes: Attributes;
}

const destinationName = (...parts: string[]): string =>
  [...new Set(parts)].filter(Boolean).join(':') || DEFAULT_EXCHANGE;

function finish(span: Span, errorType?: string): void {
  if (errorType !== undefined) span.setAttribute('error.type', errorType).setStatus({ code: SpanStatusCode.ERROR });
  span.end();
}

const codeOf = (outcome: unknown): string | undefined => (outcome instanceof Problem ? outcome.code : undefined);

/**
 * Creates spans that follow OpenTelemetry's messaging conventions. The only state is the `traceparent` header of the
 * message. Each step starts a child of that span and then overwrites the header, so a trace continues across delays,
 * retries and replicas.
 */
export class Spans {
  private readonly propagator = new W3CTraceContextPropagator();

  constructor(
    private readonly tracer: Tracer,
    private readonly server: Attributes,
  ) {}

  /** @param publish returns one result for each draft */
  async send<Result>(
    drafts: { message: Outgoing; delayMs?: number }[],
    publish: () => Promise<Result[]>,
  ): Promise<Result[]> {
    const ends = drafts.map(({ message, delayMs }) => this.beginSend(message, undefined, delayMs));
    try {
      const results = await publish();
      ends.forEach((end, index) => end(results[index]));
      return results;
    } catch (error) {
      for (const end of ends) end(Problem.from(error));
      throw error;
    }
  }

  /** @param cause the message that this one replies to. The reply joins its trace, unless the reply has its own. */
  beginSend(
    { exchange, routingKey, properties }: Outgoing,
    cause?: Incoming,
    delayMs?: number,
  ): (outcome: unknown) => void {
    const attributes = {
      'messaging.destination.name': destinationName(exchange, routingKey),
      'messaging.rabbitmq.destination.routing_key': routingKey || undefined,
      'hopgate.delay_ms': delayMs,
    };
    const destination = cause ? '(reply)' : exchange || destinationName(routingKey);
    const parent = cause && properties.headers?.traceparent === undefined ? cause.properties : properties;
    const span = this.start({ type: 'send', name: 'send', destination, attributes }, properties, parent);
    this.writeTraceHeaders(span, properties);
    return (outcome) => finish(span, outcome === 'unroutable' ? outcome : codeOf(outcome));
  }

  /** Records a span for a message that is about to be delivered to a worker. */
  receive(message: Incoming, queue: string): void {
    finish(this.startAndPropagate('receive', 'receive', message, queue));
  }

  settle(name: string, message: Incoming, queue: string, errorType?: string): void {
    finish(this.start(this.queueOperation('settle', name, message, queue), message.properties), errorType);
  }

  /** Traces a settlement that replaces the message with a copy. The trace of the copy continues from this span. */
  async replace(name: string, message: Incoming, queue: string, copy: () => Promise<void>): Promise<void> {
    const span = this.startAndPropagate('settle', name, message, queue);
    try {
      await copy();
      finish(span);
    } catch (error) {
      finish(span, Problem.from(error).code);
      throw error;
    }
  }

  /** Starts the span of a webhook call. The returned `headers` propagate the trace to the webhook's target. */
  beginCall(
    message: Incoming,
    queue: string,
    webhook: string,
  ): { headers: Record<string, string>; end(status?: number): void } {
    const span = this.startAndPropagate('process', 'process', message, queue).setAttribute('hopgate.webhook', webhook);
    const end = (status?: number): void => {
      span.setAttributes({ 'http.response.status_code': status });
      finish(span, status !== undefined && status >= 200 && status < 300 ? undefined : String(status ?? 'no-answer'));
    };
    return { headers: this.headersOf(span), end };
  }

  private startAndPropagate(type: Operation['type'], name: string, message: Incoming, queue: string): Span {
    const span = this.start(this.queueOperation(type, name, message, queue), message.properties);
    this.writeTraceHeaders(span, message.properties);
    return span;
  }

  private queueOperation(type: Operation['type'], name: string, message: Incoming, queue: string): Operation {
    const { exchange, routingKey } = publishedTo(message);
    const attributes = {
      'messaging.destination.name': destinationName(exchange, routingKey, queue),
      'messaging.rabbitmq.destination.routing_key': routingKey || undefined,
      'messaging.rabbitmq.message.delivery_tag': message.fields.deliveryTag,
      'hopgate.attempt': attemptOf(message),
    };
    return { type, name, destination: queue, attributes };
  }

  private start(
    { type, name, destination, attributes: own }: Operation,
    properties: Properties,
    { headers } = properties,
  ): Span {
    const carrier = { traceparent: textHeader(headers, 'traceparent'), tracestate: textHeader(headers, 'tracestate') };
    const parent = this.propagator.extract(ROOT_CONTEXT, carrier, defaultTextMapGetter);
    const context = trace.getSpanContext(parent);
    const attributes = {
      'messaging.system': 'rabbitmq',
      'messaging.operation.type': type,
      'messaging.operation.name': name,
      'messaging.message.id': properties.messageId,
      'messaging.message.conversation_id': properties.correlationId,
      ...this.server,
      ...own,
    };
    const links = context && type === 'receive' ? [{ context }] : [];
    return this.tracer.startSpan(`${name} ${destination}`, { kind: KINDS[type], attributes, links }, parent);
  }

  private writeTraceHeaders(span: Span, properties: Properties): void {
    properties.headers = { ...properties.headers, ...this.headersOf(span) };
  }

  private headersOf(span: Span): Record<string, string> {
    const headers = {};
    this.propagator.inject(trace.setSpan(ROOT_CONTEXT, span), headers, defaultTextMapSetter);
    return headers;
  }
}

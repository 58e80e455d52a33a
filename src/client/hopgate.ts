import { Exchange } from './exchange.js';
import type { RetryOptions } from './publishing/options.js';
import { Outboxes } from './publishing/outboxes.js';
import { Queue } from './queue.js';
import { Schedule } from './schedule.js';
import { Stream } from './stream.js';
import { Transport, type TransportOptions } from './transport.js';
import type { CallOptions, Schemas } from './types.js';

export interface HopgateOptions extends TransportOptions {
  /** The defaults for `publish`. */
  publish?: RetryOptions;
}

type Options<Name extends keyof Schemas> = Schemas[Name] & CallOptions;

/** A client for one gateway. It has nothing to close. The type parameters name the type of a message's `body`. */
export class Hopgate {
  private readonly transport: Transport;
  private readonly outboxes: Outboxes;

  constructor(options: HopgateOptions) {
    this.transport = new Transport(options);
    this.outboxes = new Outboxes(this.transport, options.publish ?? {});
  }

  queue<Body = unknown>(name: string): Queue<Body> {
    return new Queue(this.transport, this.outboxes, 'queues', name);
  }

  exchange<Body = unknown>(name: string): Exchange<Body> {
    return new Exchange(this.transport, this.outboxes, 'exchanges', name);
  }

  stream<Body = unknown>(name: string): Stream<Body> {
    return new Stream(this.transport, name);
  }

  schedule(name: string): Schedule {
    return new Schedule(this.transport, name);
  }

  /** Returns one page. Pass its `next` as `cursor` to get the following one. */
  queues(options: Options<'listQueuesQuery'> = {}): Promise<Schemas['QueuePage']> {
    return this.get('v1/queues', options);
  }

  exchanges(options: Options<'listExchangesQuery'> = {}): Promise<Schemas['ExchangePage']> {
    return this.get('v1/exchanges', options);
  }

  schedules(options: Options<'listSchedulesQuery'> = {}): Promise<Schemas['ScheduleStates']> {
    return this.get('v1/schedules', options);
  }

  webhooks(options: CallOptions = {}): Promise<Schemas['WebhookStates']> {
    return this.get('v1/webhooks', options);
  }

  inbound(options: CallOptions = {}): Promise<Schemas['InboundStates']> {
    return this.get('v1/inbound', options);
  }

  /** Counts the delayed messages. */
  delays(options: CallOptions = {}): Promise<Schemas['DelayCounts']> {
    return this.get('v1/delays', options);
  }

  peekUndeliverable(options: Options<'HeadRequest'> = {}): Promise<Schemas['PeekedDelays']> {
    return this.post('v1/delays/undeliverable/peek', options, Infinity);
  }

  redriveUndeliverable(options: Options<'SelectiveRedrive'> = {}): Promise<Schemas['RedrivenDelays']> {
    return this.post('v1/delays/undeliverable/redrive', options, Infinity);
  }

  /** Mints a short-lived token, typically for a browser. */
  token(options: Options<'TokenRequest'>): Promise<Schemas['Token']> {
    return this.post('v1/tokens', options);
  }

  /** Returns what the gateway has configured, and how much of it this key may see. */
  about(options: CallOptions = {}): Promise<Schemas['About']> {
    return this.get('v1/about', options);
  }

  /** Throws unless the replica is connected to the broker. */
  ready(options: CallOptions = {}): Promise<Schemas['Readiness']> {
    return this.get('readyz', options);
  }

  /** Returns the replica's metrics, in the text format of Prometheus. */
  metrics({ signal }: CallOptions = {}): Promise<string> {
    return this.transport.text('metrics', { signal });
  }

  private get<T>(path: string, { signal, ...query }: CallOptions): Promise<T> {
    return this.transport.call('GET', path, { query, signal });
  }

  private post<T>(path: string, { signal, ...json }: CallOptions, timeoutMs?: number): Promise<T> {
    return this.transport.call('POST', path, { json, signal, timeoutMs });
  }
}

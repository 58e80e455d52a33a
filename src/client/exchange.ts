import { subscribe, type SubscribeOptions } from './subscription.js';
import { Target } from './target.js';
import type { CallOptions, Delivery, Schemas } from './types.js';

export interface ExchangeSubscribeOptions extends SubscribeOptions, Pick<Schemas['exchangeEventsQuery'], 'match'> {
  /** Topic patterns. By default, every key that you may read. */
  routingKey?: string | string[];
  /** Receives only the messages with these header values. */
  headers?: Record<string, string | number | boolean>;
}

export class Exchange<Body = unknown> extends Target<Body> {
  declare({ signal, ...json }: Schemas['ExchangeRequest'] & CallOptions = {}): Promise<Schemas['Named']> {
    return this.transport.call('PUT', this.path, { json, signal });
  }

  get({ signal }: CallOptions = {}): Promise<Schemas['Named']> {
    return this.transport.call('GET', this.path, { signal });
  }

  delete({ signal, ...query }: Schemas['deleteExchangeQuery'] & CallOptions = {}): Promise<Schemas['Named']> {
    return this.transport.call('DELETE', this.path, { query, signal });
  }

  /** Returns the queues that a message would reach. It publishes nothing. */
  preview({ signal, ...json }: Schemas['PreviewRequest'] & CallOptions = {}): Promise<Schemas['Preview']> {
    return this.transport.call('POST', `${this.path}/preview`, { json, signal });
  }

  /** Yields the messages that are published while it is connected. Each reconnect is reported as a gap. */
  subscribe(options: ExchangeSubscribeOptions = {}): AsyncGenerator<Delivery<Body>, void> {
    return subscribe(this.transport, this.path, 'exchange', options);
  }
}

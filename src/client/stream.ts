import { subscribe, type SubscribeOptions } from './subscription.js';
import { pathOf, type Transport } from './transport.js';
import type { Delivery } from './types.js';

export type StreamDelivery<Body = unknown> = Delivery<Body> & { offset: number };

export interface StreamSubscribeOptions extends SubscribeOptions {
  /** Topic patterns. By default, every key. */
  routingKey?: string | string[];
  /** `next` (the default), `first`, an offset or a time. */
  from?: string | number | Date;
  /** Resumes after this `offset`, and overrides `from`. */
  lastEventId?: string | number;
}

/** Reads a stream. To declare it or to publish to it, use `queue` with the same name. */
export class Stream<Body = unknown> {
  private readonly path: string;

  constructor(
    private readonly transport: Transport,
    readonly name: string,
  ) {
    this.path = pathOf('streams', name);
  }

  /** Yields the stream's messages. After a reconnect, it resumes with no gap and no repeat. */
  subscribe({ from, ...options }: StreamSubscribeOptions = {}): AsyncGenerator<StreamDelivery<Body>, void> {
    const query = { ...options, from: from instanceof Date ? from.toISOString() : from };
    return subscribe(this.transport, this.path, 'stream', query);
  }
}

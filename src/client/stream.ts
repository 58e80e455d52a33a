import { notify } from './error.js';
import { subscribe, type SubscribeOptions, warn } from './subscription.js';
import { pathOf, type Transport } from './transport.js';
import type { CallOptions, Delivery, Schemas } from './types.js';

export type StreamDelivery<Body = unknown> = Delivery<Body> & { offset: number };

export interface StreamSubscribeOptions extends SubscribeOptions {
  /** Topic patterns. By default, every key that you may read. */
  routingKey?: string | string[];
  /** `next` (the default), `first`, an offset or a time. */
  from?: string | number | Date;
  /** Resumes after this `offset`, and overrides `from`. */
  lastEventId?: string | number;
}

export interface StreamReadOptions
  extends CallOptions, Omit<Schemas['streamMessagesQuery'], keyof Position>, Position {}

export interface StreamReadAllOptions extends Omit<StreamReadOptions, 'waitMs'>, Pick<SubscribeOptions, 'onGap'> {}

export interface StreamPage<Body = unknown> extends Omit<Schemas['StreamPage'], 'messages'> {
  messages: StreamDelivery<Body>[];
}

interface Position {
  /** Topic patterns. By default, every key that you may read. */
  routingKey?: string | string[];
  /** `first` (the default), `next`, an offset or a time. */
  from?: string | number | Date;
  /** The `next` of an earlier page, or an `offset`. It overrides `from`. */
  after?: string | number;
}

const GAP = { detail: 'Messages are missing from the stream, most likely because retention removed them.' };

const asText = (from: Position['from']): string | number | undefined =>
  from instanceof Date ? from.toISOString() : from;

/** Declares and reads a stream. To publish to it, use `queue` with the same name. */
export class Stream<Body = unknown> {
  private readonly path: string;

  constructor(
    private readonly transport: Transport,
    readonly name: string,
  ) {
    this.path = pathOf('streams', name);
  }

  declare({ signal, ...json }: Omit<Schemas['QueueRequest'], 'type'> & CallOptions = {}): Promise<
    Schemas['QueueInfo']
  > {
    return this.transport.call('PUT', this.path, { json, signal });
  }

  /** Yields the stream's messages. After a reconnect, it resumes with no gap and no repeat. */
  subscribe({ from, ...options }: StreamSubscribeOptions = {}): AsyncGenerator<StreamDelivery<Body>, void> {
    const query = { ...options, from: asText(from) };
    return subscribe(this.transport, this.path, 'stream', query);
  }

  /** Returns one page of messages. With `waitMs`, it waits for a message if there is none. */
  read({ signal, from, ...options }: StreamReadOptions = {}): Promise<StreamPage<Body>> {
    const query = { ...options, from: asText(from) };
    return this.transport.call('GET', `${this.path}/messages`, { query, signal, waitMs: options.waitMs });
  }

  /** Yields the stream's messages, and ends when it has reached the newest. `max` is the size of each page. */
  async *readAll({ onGap = warn, ...options }: StreamReadAllOptions = {}): AsyncGenerator<StreamDelivery<Body>, void> {
    for (let { after } = options, isDone = false; !isDone;) {
      const page = await this.read({ max: 1000, ...options, after });
      if (page.gap) notify(onGap, GAP);
      yield* page.messages;
      [after, isDone] = [page.next, page.upToDate];
    }
  }
}

import { withJsonBody } from './bytes.js';
import { requireAll } from './error.js';
import type { PublishOptions } from './publishing/options.js';
import type { Outboxes } from './publishing/outboxes.js';
import { pathOf, type Transport } from './transport.js';
import type { CallOptions, Delivery, Message, Published, Schemas } from './types.js';

const DEFAULT_REPLY_TIMEOUT_MS = 10_000;

type OnceOptions = Pick<PublishOptions, 'idempotencyKey' | 'signal'>;

export type RawOptions = Schemas['publishRawToQueueQuery'] &
  OnceOptions &
  Pick<Message, 'contentType' | 'contentEncoding'> & { headers?: Record<string, string> };

/** What queues and exchanges have in common. */
export abstract class Target<Body> {
  protected readonly path: string;

  constructor(
    protected readonly transport: Transport,
    private readonly outboxes: Outboxes,
    collection: 'queues' | 'exchanges',
    readonly name: string,
  ) {
    this.path = pathOf(collection, name);
  }

  /**
   * Resolves when the broker has confirmed the message. A failure that is safe to retry is retried until the deadline.
   * Concurrent calls share requests, and are sent in order.
   */
  publish(message: Message<Body>, options?: PublishOptions): Promise<Published> {
    return this.outboxes.publish(this.path, message, options);
  }

  /** Sends exactly one batch, with no retry. If any message fails, the error has the `results` of all. */
  async publishBatch(messages: Message<Body>[], { idempotencyKey, signal }: OnceOptions = {}): Promise<Published[]> {
    const call = {
      json: messages.map(withJsonBody),
      headers: { 'idempotency-key': idempotencyKey },
      signal,
      publishes: true,
    };
    const { results } = await this.transport.call<Schemas['BatchResults']>('POST', `${this.path}/publish/batch`, call);
    return requireAll<Schemas['BatchSuccess']>(results);
  }

  /** Sends bytes without the overhead of base64, with no retry. */
  publishRaw(body: Uint8Array | Blob | string, options: RawOptions = {}): Promise<Published> {
    const { contentType, contentEncoding, idempotencyKey, signal, ...query } = options;
    const headers = {
      'content-type': contentType,
      'content-encoding': contentEncoding,
      'idempotency-key': idempotencyKey,
    };
    const call = { body: body as RequestInit['body'], query, headers, signal, publishes: true };
    return this.transport.call('POST', `${this.path}/publish/raw`, call);
  }

  /** Publishes a request, and returns the worker's reply. */
  request<Reply = unknown>(
    message: Message<Body> & Pick<Schemas['RequestMessage'], 'timeoutMs'>,
    { signal, ...query }: Schemas['requestViaQueueQuery'] & CallOptions = {},
  ): Promise<Delivery<Reply>> {
    const waitMs = message.timeoutMs ?? DEFAULT_REPLY_TIMEOUT_MS;
    const call = { json: withJsonBody(message), query, signal, waitMs, publishes: true };
    return this.transport.call('POST', `${this.path}/request`, call);
  }

  /** Routes messages from the exchange `source` to here. */
  async bind({ signal, ...json }: Schemas['BindingRequest'] & CallOptions): Promise<void> {
    await this.transport.call('POST', `${this.path}/bind`, { json, signal });
  }

  async unbind({ signal, ...json }: Schemas['BindingRequest'] & CallOptions): Promise<void> {
    await this.transport.call('POST', `${this.path}/unbind`, { json, signal });
  }

  bindings({ signal }: CallOptions = {}): Promise<Schemas['Bindings']> {
    return this.transport.call('GET', `${this.path}/bindings`, { signal });
  }
}

import { withJsonBody } from './bytes.js';
import { requireAll } from './error.js';
import { readLines } from './lines.js';
import { subscribe, type SubscribeOptions } from './subscription.js';
import { Target } from './target.js';
import type { CallOptions, Delivery, LeasedDelivery, Message, PeekedDelivery, Published, Schemas } from './types.js';
import type { Handler, WorkOptions } from './working/options.js';
import { Worker } from './working/worker.js';

const DEFAULT_WAIT_MS = 20_000;

type Receipt = string | { receipt?: string };
/** One or more receipts, or deliveries that have them. */
type Receipts = Receipt | Receipt[];
type Options<Name extends keyof Schemas> = Omit<Schemas[Name], 'receipts'> & CallOptions;
type Pulled<Item> = Omit<Schemas['Pulled'], 'messages'> & { messages: Item[] };
type Settled = Schemas['Settled'][];

const receiptOf = (given: Receipt): string | undefined => (typeof given === 'string' ? given : given.receipt);

export class Queue<Body = unknown> extends Target<Body> {
  declare({ signal, ...json }: Options<'QueueRequest'> = {}): Promise<Schemas['QueueInfo']> {
    return this.transport.call('PUT', this.path, { json, signal });
  }

  /** Returns the numbers of ready messages and of consumers. */
  get({ signal }: CallOptions = {}): Promise<Schemas['QueueInfo']> {
    return this.transport.call('GET', this.path, { signal });
  }

  delete({ signal, ...query }: Options<'deleteQueueQuery'> = {}): Promise<Schemas['DeletedQueue']> {
    return this.transport.call('DELETE', this.path, { query, signal });
  }

  /** Returns the controls that are in effect. */
  controls({ signal }: CallOptions = {}): Promise<Schemas['Controls']> {
    return this.transport.call('GET', `${this.path}/controls`, { signal });
  }

  /** Sets the controls that are given, and `null` clears one. Returns the controls that are then in effect. */
  setControls({ signal, ...json }: Options<'ControlsRequest'>): Promise<Schemas['Controls']> {
    return this.transport.call('PUT', `${this.path}/controls`, { json, signal });
  }

  pause({ signal }: CallOptions = {}): Promise<Schemas['Controls']> {
    return this.setControls({ paused: true, signal });
  }

  /** The result is still `paused` if the gateway's config file pauses the queue. */
  resume({ signal }: CallOptions = {}): Promise<Schemas['Controls']> {
    return this.setControls({ paused: false, signal });
  }

  /** Runs `handler` for each message. A handler that returns acks its job, and one that throws retries it. */
  work(handler: Handler<Body>, options: WorkOptions<Body> = {}): Worker<Body> {
    return new Worker(this.transport, this.path, handler, options);
  }

  /** Pulls once. `work` also renews the leases and settles the messages. */
  pull(options: Options<'PullRequest'> & { autoAck: true }): Promise<Pulled<Delivery<Body>>>;
  pull(options?: Options<'PullRequest'>): Promise<Pulled<LeasedDelivery<Body>>>;
  pull({ signal, ...json }: Options<'PullRequest'> = {}): Promise<Pulled<Delivery<Body>>> {
    return this.transport.call('POST', `${this.path}/pull`, { json, signal, waitMs: json.waitMs ?? DEFAULT_WAIT_MS });
  }

  /** Yields the queue's messages as the gateway pushes them. Without `autoAck`, you must settle each one. */
  subscribe(
    options: SubscribeOptions & Omit<Schemas['queueEventsQuery'], 'access_token'> = {},
  ): AsyncGenerator<Delivery<Body>, void> {
    return subscribe(this.transport, this.path, 'queue', options);
  }

  /** Like the other settlements, it throws if any receipt fails. The error then has the `results` of all. */
  ack(receipts: Receipts, options: CallOptions = {}): Promise<Settled> {
    return this.settle('ack', receipts, options);
  }

  nack(receipts: Receipts, options: CallOptions = {}): Promise<Settled> {
    return this.settle('nack', receipts, options);
  }

  reject(receipts: Receipts, options: CallOptions = {}): Promise<Settled> {
    return this.settle('reject', receipts, options);
  }

  retry(receipts: Receipts, options: Options<'RetryRequest'> = {}): Promise<Settled> {
    return this.settle('retry', receipts, options);
  }

  extend(receipts: Receipts, options: Options<'ExtendRequest'>): Promise<Settled> {
    return this.settle('extend', receipts, options);
  }

  /** Answers a leased request, and acks it. */
  reply(request: Receipt, message: Message, { signal }: CallOptions = {}): Promise<Published> {
    const json = { receipt: receiptOf(request), message: withJsonBody(message) };
    return this.transport.call('POST', `${this.path}/reply`, { json, signal, publishes: true });
  }

  /** Returns the first messages, or searches the whole queue. It removes none. */
  peek(options: Options<'PeekRequest'> = {}): Promise<{ messages: PeekedDelivery<Body>[] }> {
    return this.scan('peek', options);
  }

  /** Like `peek`, but yields any number of messages. It throws if it could not read them all. */
  peekAll({ signal, ...json }: Options<'PeekRequest'> = {}): AsyncGenerator<PeekedDelivery<Body>, void> {
    return readLines(this.transport, `${this.path}/peek`, { json, signal, timeoutMs: Infinity });
  }

  move(options: Options<'MoveRequest'>): Promise<Schemas['Moved']> {
    return this.scan('move', options);
  }

  /** Moves dead letters back to this queue. */
  redrive(options: Options<'RedriveRequest'> = {}): Promise<Schemas['Redriven']> {
    return this.scan('redrive', options);
  }

  purge(options: Options<'ExactChoice'> = {}): Promise<Schemas['Purged']> {
    return this.scan('purge', options);
  }

  private async settle(action: string, given: Receipts, { signal, ...fields }: CallOptions): Promise<Settled> {
    const call = { json: { ...fields, receipts: [given].flat().map(receiptOf) }, signal };
    const { results } = await this.transport.call<Schemas['SettleResults']>('POST', `${this.path}/${action}`, call);
    return requireAll<Schemas['Settled']>(results);
  }

  /** These calls take longer on a longer queue, so they have no timeout. */
  private scan<T>(route: string, { signal, ...json }: CallOptions): Promise<T> {
    return this.transport.call('POST', `${this.path}/${route}`, { json, signal, timeoutMs: Infinity });
  }
}

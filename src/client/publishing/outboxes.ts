import { withJsonBody } from '../bytes.js';
import { HopgateError } from '../error.js';
import { withVerdict } from '../failures.js';
import type { Transport } from '../transport.js';
import type { Message, Published } from '../types.js';
import type { PublishOptions, RetryOptions } from './options.js';
import { Outbox } from './outbox.js';

/** A browser has `randomUUID` only on a secure origin. */
function newId(): string {
  if (typeof crypto.randomUUID === 'function') return crypto.randomUUID();
  return Array.from(crypto.getRandomValues(new Uint8Array(16)), (byte) => byte.toString(16).padStart(2, '0')).join('');
}

/** Has an outbox for each target, for as long as that target has unfinished publishes. */
export class Outboxes {
  private readonly byPath = new Map<string, Outbox>();

  constructor(
    private readonly transport: Transport,
    private readonly defaults: RetryOptions,
  ) {}

  publish(path: string, message: Message, options: PublishOptions = {}): Promise<Published> {
    const { signal, idempotencyKey, retryMaybe = this.defaults.retryMaybe } = options;
    const deadline = performance.now() + (options.deadlineMs ?? this.defaults.deadlineMs ?? 30_000);
    return new Promise((resolve, reject) => {
      // A retry after `maybe` needs an id that is known in advance. With an idempotency key, the gateway keeps the id.
      const needsId = retryMaybe && message.messageId === undefined && idempotencyKey === undefined;
      const named = needsId ? { ...message, messageId: newId() } : message;
      const [json, { messageId }] = [this.toJson(withJsonBody(named)), named];
      this.outboxFor(path).add({
        json,
        messageId,
        deadline,
        signal,
        idempotencyKey,
        retryMaybe,
        state: 'waiting',
        resolve,
        reject,
      });
    });
  }

  private toJson(message: Message): string {
    try {
      return this.transport.stringify(message);
    } catch (error) {
      throw withVerdict(error as HopgateError);
    }
  }

  private outboxFor(path: string): Outbox {
    const outbox = this.byPath.get(path) ?? new Outbox(this.transport, path, () => this.byPath.delete(path));
    this.byPath.set(path, outbox);
    return outbox;
  }
}

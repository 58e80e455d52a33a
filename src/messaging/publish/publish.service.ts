import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { RateLimiter } from '../../auth/rate-limiter.js';
import { Drain, shuttingDown } from '../../core/lifecycle/drain.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { refuseReserved, type Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Tracing } from '../../operations/tracing/tracing.js';
import { Idempotency } from '../idempotency/idempotency.js';
import { Schemas } from '../schemas/schemas.js';
import { Dispatcher, type Result } from './dispatcher.js';
import type { Draft } from './draft.js';

export interface IdempotencyKey {
  key: string;
  /** The key as the client sent it, including any quotes. */
  asSent?: string;
  /** A digest of everything that distinguishes this request from another. */
  fingerprint: string;
}

/**
 * Setting `replyTo` requires the write scope for that queue, because a worker needs only its read scope to send a reply
 * there.
 */
export function authorizeReplyTo(caller: Caller, replyTo: string | undefined): void {
  if (replyTo === undefined) return;
  refuseReserved(replyTo);
  caller.require('write', 'queue', replyTo);
}

/**
 * Applies the checks that every valid message passes before it reaches the broker, whatever its source: scopes,
 * idempotency, quota, schemas and shutdown. The methods have no abort signal, because a message that was sent cannot be
 * recalled.
 */
@Injectable()
export class PublishService {
  constructor(
    private readonly dispatcher: Dispatcher,
    private readonly idempotency: Idempotency,
    private readonly limiter: RateLimiter,
    private readonly schemas: Schemas,
    private readonly tracing: Tracing,
    private readonly drain: Drain,
  ) {}

  /** Returns one result for each draft, in order. Throws if none of the drafts could be sent. */
  publish(caller: Caller, target: Target, drafts: Draft[]): Promise<Result[]> {
    this.authorize(caller, drafts);
    return this.send(caller, target, drafts);
  }

  /** Works like `publish`, but a retry with the same key sends only the messages that were not confirmed. */
  publishOnce(
    caller: Caller,
    target: Target,
    drafts: Draft[],
    { key, asSent, fingerprint }: IdempotencyKey,
  ): Promise<{ results: Result[]; replayed: boolean }> {
    this.authorize(caller, drafts);
    if (key === '' || key.length > 255) throw Problem.invalid('Idempotency-Key', 'must be 1 to 255 characters');
    const keyed = { callerId: caller.id, key, asSent, fingerprint, messageCount: drafts.length };
    return this.idempotency.once<Result>(keyed, async (indexes, idOf) => {
      const unconfirmed = indexes.map((index) => {
        const draft = drafts[index] as Draft;
        if (!draft.named) draft.message.properties.messageId = idOf(index);
        return draft;
      });
      return this.send(caller, target, unconfirmed);
    });
  }

  /** Refuses all the drafts if any of them is outside the caller's scopes. */
  authorize(caller: Caller, drafts: Draft[]): void {
    for (const { message } of drafts) {
      caller.requirePublish(message.exchange, message.routingKey);
      authorizeReplyTo(caller, message.properties.replyTo);
    }
  }

  /** Checks the schema of a message that is published later, or without this service. */
  async checkSchema(message: Outgoing): Promise<void> {
    await this.schemas.check([{ message }]);
  }

  /** Sends drafts that have been authorised. */
  send(caller: Caller, target: Target, drafts: Draft[]): Promise<Result[]> {
    const { spans } = this.tracing;
    return spans ? spans.send(drafts, () => this.admit(caller, target, drafts)) : this.admit(caller, target, drafts);
  }

  private admit(caller: Caller, target: Target, drafts: Draft[]): Promise<Result[]> {
    if (this.drain.started) throw this.dispatcher.countRefusal(target, drafts, shuttingDown());
    const checked =
      caller.ratePerSecond === undefined
        ? this.schemas.check(drafts)
        : this.limiter.spend(caller, drafts.length).then(() => this.schemas.check(drafts));
    if (!checked) return this.dispatcher.dispatch(caller.account.id, target, drafts);
    return checked.then(
      () => this.dispatcher.dispatch(caller.account.id, target, drafts),
      (error: unknown) => Promise.reject(this.dispatcher.countRefusal(target, drafts, error)),
    );
  }
}

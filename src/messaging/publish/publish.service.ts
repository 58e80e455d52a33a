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
  /** With its quotes, if it had any. */
  asSent?: string;
  /** A digest of all that makes this request what it is. */
  fingerprint: string;
}

/** A reply goes wherever `replyTo` says, on the strength of the worker's read scope, so setting it is a write. */
export function authorizeReplyTo(caller: Caller, replyTo: string | undefined): void {
  if (replyTo === undefined) return;
  refuseReserved(replyTo);
  caller.require('write', 'queue', replyTo);
}

/**
 * All that stands between valid messages and the broker, by whichever way they came: scopes, idempotency, quota,
 * schemas and shutdown. It takes no abort signal, since a message that is on its way cannot be called back.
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

  /** Throws if none could be sent. Otherwise each has its own result, in order. */
  publish(caller: Caller, target: Target, drafts: Draft[]): Promise<Result[]> {
    this.authorize(caller, drafts);
    return this.send(caller, target, drafts);
  }

  /** As `publish`, but a repeat with the same key sends only what was not confirmed. */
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
      const open = indexes.map((index) => {
        const draft = drafts[index] as Draft;
        if (!draft.named) draft.message.properties.messageId = idOf(index);
        return draft;
      });
      return this.send(caller, target, open);
    });
  }

  /** One message that is out of bounds refuses them all. */
  authorize(caller: Caller, drafts: Draft[]): void {
    for (const { message } of drafts) {
      caller.requirePublish(message.exchange, message.routingKey);
      authorizeReplyTo(caller, message.properties.replyTo);
    }
  }

  /** For a message that is not sent from here, or not yet. */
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

import { Injectable } from '@nestjs/common';
import type { Caller } from '../../auth/caller.js';
import { RateLimiter } from '../../auth/rate-limiter.js';
import { Publisher } from '../../broker/publishing/publisher.js';
import { Accounts } from '../../core/limits/accounts.js';
import type { Properties } from '../../core/message/amqp-message.js';
import { DIRECT_REPLY_PREFIX } from '../../core/message/names.js';
import { Problem, type ProblemBody } from '../../core/problem/problem.js';
import { Tracing } from '../../operations/tracing/tracing.js';
import { type Lease, Leases } from '../consume/leases/leases.js';
import { type SettleCommand, Settler } from '../consume/leases/settler.js';
import type { Draft } from '../publish/draft.js';
import type { Published } from '../publish/message.dto.js';
import { authorizeReplyTo, PublishService } from '../publish/publish.service.js';

interface ReplyCommand extends SettleCommand {
  /** The body is encoded as base64 only if the command is forwarded to another replica. */
  base64: string | { content: Buffer; toJSON(): string };
  properties: Properties;
}

/**
 * Replies to a leased request and then acks it. This runs on the replica that holds the lease, because only that
 * replica knows the request's `replyTo`.
 */
@Injectable()
export class Replier {
  constructor(
    private readonly settler: Settler,
    private readonly publisher: Publisher,
    private readonly limiter: RateLimiter,
    private readonly publishing: PublishService,
    private readonly tracing: Tracing,
    private readonly accounts: Accounts,
    leases: Leases,
  ) {
    settler.define<ReplyCommand>('reply', (lease, command) =>
      leases.whileHolding(lease, () => this.answer(lease, command)),
    );
  }

  /** Uses only the draft's body and properties. The leased request determines where the reply goes. */
  async reply(caller: Caller, queue: string, receipt: string, draft: Draft): Promise<Published> {
    const { content, properties } = draft.message;
    caller.require('read', 'queue', queue);
    authorizeReplyTo(caller, properties.replyTo);
    await this.limiter.spend(caller, 1);
    const [result] = await this.settler.settle(caller, queue, [receipt], {
      action: 'reply',
      base64: { content, toJSON: () => content.toString('base64') },
      properties,
    });
    const { code, detail, errors, published, messageId, routed } = result as Partial<ProblemBody> & Partial<Published>;
    if (code === undefined) this.accounts.totalsOf(caller.account.id).published++;
    if (code === undefined) return { messageId: messageId ?? '', routed };
    // The default is "maybe". A lease can be lost just after the reply is published, and a forwarded command can fail
    // after it has reached the other replica.
    throw new Problem(code, detail ?? '', { errors, published: published ?? 'maybe' });
  }

  private async answer({ delivery, traffic }: Lease, { base64, properties }: ReplyCommand): Promise<Published> {
    const { replyTo, correlationId } = delivery.message.properties;
    if (!replyTo)
      throw Problem.invalid('receipt', 'is for a message with no replyTo: ack it instead').withPublished('no');
    const content = typeof base64 === 'string' ? Buffer.from(base64, 'base64') : base64.content;
    const message = { exchange: '', routingKey: replyTo, content, properties: { ...properties, correlationId } };
    await this.publishing.checkSchema(message);
    const endSpan = this.tracing.spans?.beginSend(message, delivery.message);
    const verdict = await this.publisher.publish(message, { account: delivery.account });
    endSpan?.(verdict);
    if (verdict instanceof Problem) throw verdict;
    // The request is acked even if the reply was unroutable, because a requester that has left does not come back.
    delivery.settle('ack');
    traffic.settled.ack++;
    // The broker returns a direct reply-to message as unroutable even when it delivers the message.
    return {
      messageId: properties.messageId ?? '',
      routed: verdict === 'routed' || replyTo.startsWith(DIRECT_REPLY_PREFIX),
    };
  }
}

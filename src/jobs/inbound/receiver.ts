import { Injectable } from '@nestjs/common';
import { hash } from 'node:crypto';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { Caller } from '../../auth/caller.js';
import { hasCode } from '../../broker/dialect/broker-errors.js';
import { decodeHeader } from '../../core/input/decode-text.js';
import { within } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { COPY_HEADERS } from '../../core/message/amqp-message.js';
import { checkConvertibleType } from '../../core/message/conversion.js';
import { checkShortText } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Idempotency } from '../../messaging/idempotency/idempotency.js';
import { Dispatcher, onlyResult, type Result } from '../../messaging/publish/dispatcher.js';
import type { Draft } from '../../messaging/publish/draft.js';
import type { MessageOptions } from '../../messaging/publish/message.dto.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import type { Hook } from './inbound-entry.js';
import { InboundHooks } from './inbound-hooks.js';
import type { InboundOutcome, InboundResult, Received } from './inbound.dto.js';
import type { Call } from './verify.js';

const compress = promisify(gzip);

/** Has every scope, because the config file authorizes a hook to publish. */
const RECEIVER = new Caller({ id: 'inbound', scopes: ['admin'] });
const UNROUTED = new Problem('unroutable', 'The event was not routed to any queue.', { published: 'no' });
const SENDER_ERRORS = ['unauthenticated', 'invalid-request', 'too-large', 'schema-violation'];

export interface InboundRequest {
  read(): Promise<Call>;
  /** Builds a message from the raw body of the call. */
  draft(options: MessageOptions): Draft[];
}

/** A signature covers a header's bytes, but the event's id and name are text. */
function withTextHeaders(call: Call): Call {
  return { ...call, header: (name) => call.header(name)?.replace(/.+/s, decodeHeader) };
}

function routingKeyOf(name: string, event: string | undefined): string {
  const key = event
    ? `${name}.${event
        .slice(0, 255)
        .toWellFormed()
        .replace(/\p{Cc}/gu, '_')}`
    : name;
  const buffer = new Uint8Array(255);
  return key.slice(0, new TextEncoder().encodeInto(key, buffer).read);
}

function messageIdOf(id: string | undefined): string | undefined {
  if (!id) return undefined;
  return checkShortText(id) || !id.isWellFormed() ? hash('sha256', id, 'base64url') : id;
}

/** Providers retry a 5xx but may treat any other error as final, so only the sender's own errors remain 4xx. */
function toProviderProblem(problem: Problem): Problem {
  const { code, status, message, published } = problem;
  return status >= 500 || SENDER_ERRORS.includes(code)
    ? problem
    : new Problem('target-unavailable', message, { published });
}

/** Verifies a provider's call, and publishes it once. */
@Injectable()
export class Receiver {
  constructor(
    private readonly hooks: InboundHooks,
    private readonly publishing: PublishService,
    private readonly dispatcher: Dispatcher,
    private readonly idempotency: Idempotency,
    private readonly log: Log,
  ) {}

  /** Returns undefined if the response must have an empty body. */
  async receive(hook: Hook, request: InboundRequest): Promise<Received | undefined> {
    const { provider } = hook;
    const known: Omit<InboundResult, 'at' | 'outcome'> = {};
    let call: Call | undefined;
    try {
      call = await request.read();
      if (provider.isProbe?.(call)) return undefined;
      provider.verify(call, hook.secrets);
      const { id, event, challenge } = await provider.read(withTextHeaders(call));
      if (challenge !== undefined) {
        this.hooks.record(hook, { outcome: 'handshake' });
        return { challenge };
      }
      known.routingKey = routingKeyOf(hook.name, event);
      const drafts = this.draftsOf(hook, request, known.routingKey, messageIdOf(id));
      known.messageId = drafts[0]?.message.properties.messageId;
      const outcome = await this.withTimeout(hook.timeoutMs, this.publishOnce(hook, drafts));
      this.hooks.record(hook, { ...known, outcome });
      if (provider.wantsEmptyResponse?.(call)) return undefined;
      return {
        messageId: known.messageId,
        routed: outcome !== 'unrouted',
        duplicate: outcome === 'duplicate' || undefined,
      };
    } catch (error) {
      const problem = toProviderProblem(Problem.from(error));
      const outcome = problem.status === 401 ? 'unauthenticated' : problem.status < 500 ? 'invalid' : 'failed';
      this.hooks.record(hook, { ...known, outcome: call ? outcome : 'unread', detail: problem.message });
      throw problem;
    }
  }

  private draftsOf(
    { target }: Hook,
    request: InboundRequest,
    routingKey: string,
    messageId: string | undefined,
  ): Draft[] {
    const toQueue = target.kind === 'queue';
    const drafts = request.draft({
      routingKey: toQueue ? undefined : routingKey,
      messageId,
      type: checkConvertibleType(routingKey) ? undefined : routingKey,
      persistent: true,
      mandatory: false,
    });
    // Publishing to a queue uses its name as the routing key, so the event's key goes in a header, as for a retry.
    for (const { message } of toQueue ? drafts : [])
      message.properties.headers = { ...message.properties.headers, [COPY_HEADERS.routingKey]: routingKey };
    return drafts;
  }

  private async publishOnce(hook: Hook, drafts: Draft[]): Promise<InboundOutcome> {
    const { name, target, rememberMs: ttlMs, provider } = hook;
    let attempted = false;
    // An unrouted event is not recorded, so that the provider can redeliver it after a queue has been bound.
    const send = async (): Promise<Result[]> => {
      attempted = true;
      const first = await this.publishing.publish(RECEIVER, target, drafts);
      const isTooLarge = provider.neverRetries && hasCode(first[0], 'too-large');
      const results = isTooLarge ? await this.sendCompressed(hook, drafts[0] as Draft) : first;
      return results.map((result) => (!(result instanceof Problem) && !result.routed ? UNROUTED : result));
    };
    const outcomeOf = (results: Result[]): InboundOutcome => {
      if (results[0] instanceof Problem && results[0].code === 'unroutable') return 'unrouted';
      onlyResult(results);
      return 'published';
    };
    const key = drafts[0]?.named && ttlMs > 0 ? drafts[0].message.properties.messageId : undefined;
    if (key === undefined) return outcomeOf(await send());
    try {
      const keyed = { callerId: `\0inbound ${name}`, key, fingerprint: '', messageCount: 1, ttlMs };
      const { results, replayed } = await this.idempotency.once<Result>(keyed, send);
      return replayed ? 'duplicate' : outcomeOf(results);
    } catch (error) {
      if (attempted || !provider.neverRetries) throw error;
      return outcomeOf(await send());
    }
  }

  /** From RabbitMQ 4.0, a message has at most 16 MiB by default. The body has already passed its schemas. */
  private async sendCompressed({ name, target }: Hook, draft: Draft): Promise<Result[]> {
    const { content, properties } = draft.message;
    const contentEncoding = properties.contentEncoding ? `${properties.contentEncoding}, gzip` : 'gzip';
    const message = {
      ...draft.message,
      content: await compress(content),
      properties: { ...properties, contentEncoding },
    };
    this.log.warnRateLimited(
      'An event is too large for the broker, so it is published with gzip. Raise max_message_size',
      { inbound: name, bytes: content.length },
      name,
    );
    return this.dispatcher.dispatch(RECEIVER.account.id, target, [{ ...draft, message }]);
  }

  /**
   * After a timeout, the publish continues. If it is confirmed, it is recorded, so that the provider's retry does not
   * publish a duplicate.
   */
  private async withTimeout<T>(ms: number, work: Promise<T>): Promise<T> {
    const result = await within(ms, work);
    if (result !== undefined) return result;
    throw new Problem('confirm-timeout', 'The broker did not confirm the message within the webhook’s timeoutMs.', {
      published: 'maybe',
    });
  }
}

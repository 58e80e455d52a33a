import { Injectable } from '@nestjs/common';
import { hash } from 'node:crypto';
import { Caller } from '../../auth/caller.js';
import { within } from '../../core/lifecycle/waiting.js';
import { COPY_HEADERS } from '../../core/message/amqp-message.js';
import { checkConvertibleType } from '../../core/message/conversion.js';
import { checkShortText } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { Idempotency } from '../../messaging/idempotency/idempotency.js';
import { onlyResult, type Result } from '../../messaging/publish/dispatcher.js';
import type { Draft } from '../../messaging/publish/draft.js';
import type { MessageOptions } from '../../messaging/publish/message.dto.js';
import { PublishService } from '../../messaging/publish/publish.service.js';
import type { Hook } from './inbound-entry.js';
import { InboundHooks } from './inbound-hooks.js';
import type { InboundOutcome, InboundResult, Received } from './inbound.dto.js';
import type { Call } from './verify.js';

/** A hook's right to publish comes from the config file. */
const RECEIVER = new Caller({ id: 'inbound', scopes: ['admin'] });
const UNROUTED = new Problem('unroutable', 'No queue wants this event.', { published: 'no' });
const SENDERS_OWN = ['unauthenticated', 'invalid-request', 'too-large', 'schema-violation'];

export interface InboundRequest {
  read(): Promise<Call>;
  /** Makes a message of the call's bytes. */
  draft(options: MessageOptions): Draft[];
}

function routingKeyOf(name: string, event: string | undefined): string {
  const key = event
    ? `${name}.${event
        .slice(0, 255)
        .toWellFormed()
        .replace(/\p{Cc}/gu, '_')}`
    : name;
  const room = new Uint8Array(255);
  return key.slice(0, new TextEncoder().encodeInto(key, room).read);
}

function messageIdOf(id: string | undefined): string | undefined {
  if (!id) return undefined;
  return checkShortText(id) || !id.isWellFormed() ? hash('sha256', id, 'base64url') : id;
}

/** Providers retry a 5xx, and may take anything else for a final no. */
function asProviderShouldSee(problem: Problem): Problem {
  const { code, status, message, published } = problem;
  return status >= 500 || SENDERS_OWN.includes(code)
    ? problem
    : new Problem('target-unavailable', message, { published });
}

/** Verifies a provider's call, and publishes it once. */
@Injectable()
export class Receiver {
  constructor(
    private readonly hooks: InboundHooks,
    private readonly publishing: PublishService,
    private readonly idempotency: Idempotency,
  ) {}

  /** Gives nothing if the answer is to be empty. */
  async receive(hook: Hook, arrival: InboundRequest): Promise<Received | undefined> {
    const { provider } = hook;
    const known: Omit<InboundResult, 'at' | 'outcome'> = {};
    let call: Call | undefined;
    try {
      call = await arrival.read();
      if (provider.isProbe?.(call)) return undefined;
      provider.verify(call, hook.secrets);
      const { id, event, challenge } = await provider.read(call);
      if (challenge !== undefined) {
        this.hooks.record(hook, { outcome: 'handshake' });
        return { challenge };
      }
      known.routingKey = routingKeyOf(hook.name, event);
      const drafts = this.draftsOf(hook, arrival, known.routingKey, messageIdOf(id));
      known.messageId = drafts[0]?.message.properties.messageId;
      const outcome = await this.inTime(hook.timeoutMs, this.publishOnce(hook, drafts));
      this.hooks.record(hook, { ...known, outcome });
      if (provider.wantsEmptyAnswer?.(call)) return undefined;
      return {
        messageId: known.messageId,
        routed: outcome !== 'unrouted',
        duplicate: outcome === 'duplicate' || undefined,
      };
    } catch (error) {
      const problem = asProviderShouldSee(Problem.from(error));
      const outcome = problem.status === 401 ? 'unauthenticated' : problem.status < 500 ? 'invalid' : 'failed';
      this.hooks.record(hook, { ...known, outcome: call ? outcome : 'unread', detail: problem.message });
      throw problem;
    }
  }

  private draftsOf(
    { target }: Hook,
    arrival: InboundRequest,
    routingKey: string,
    messageId: string | undefined,
  ): Draft[] {
    const toQueue = target.kind === 'queue';
    const drafts = arrival.draft({
      routingKey: toQueue ? undefined : routingKey,
      messageId,
      type: checkConvertibleType(routingKey) ? undefined : routingKey,
      persistent: true,
      mandatory: false,
    });
    // A queue is reached by its own name, so the key travels as a retried copy's does.
    for (const { message } of toQueue ? drafts : [])
      message.properties.headers = { ...message.properties.headers, [COPY_HEADERS.routingKey]: routingKey };
    return drafts;
  }

  private async publishOnce(hook: Hook, drafts: Draft[]): Promise<InboundOutcome> {
    const { name, target, rememberMs: ttlMs, provider } = hook;
    let tried = false;
    // An event that no queue took is not remembered, so that it can be redelivered once one is bound.
    const send = async (): Promise<Result[]> => {
      tried = true;
      const results = await this.publishing.publish(RECEIVER, target, drafts);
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
      if (tried || !provider.neverRetries) throw error;
      return outcomeOf(await send());
    }
  }

  /** The publish goes on, and is remembered if it is confirmed, so that the provider's retry repeats nothing. */
  private async inTime<T>(ms: number, work: Promise<T>): Promise<T> {
    const result = await within(ms, work);
    if (result !== undefined) return result;
    throw new Problem('confirm-timeout', 'No confirm came within the time that the provider waits.', {
      published: 'maybe',
    });
  }
}

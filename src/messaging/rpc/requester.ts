import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Registry } from 'prom-client';
import type { Caller } from '../../auth/caller.js';
import { Broker } from '../../broker/broker.js';
import { ReplicaQueue } from '../../broker/replicas/replica-queue.js';
import { Background } from '../../core/lifecycle/background.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import type { Incoming } from '../../core/message/amqp-message.js';
import type { Target } from '../../core/message/names.js';
import { Problem } from '../../core/problem/problem.js';
import { OutcomeCounter } from '../../metrics/outcome-counter.js';
import { onlyResult } from '../publish/dispatcher.js';
import type { Draft } from '../publish/draft.js';
import { PublishService } from '../publish/publish.service.js';
import { refuseFields } from './rpc.dto.js';

const OUTCOMES = ['replied', 'timeout', 'abandoned', 'late'] as const;

interface PendingRequest {
  /** Replaces the caller's correlation id until the reply arrives, because different callers may use the same id. */
  readonly id: string;
  readonly correlationId?: string;
  readonly replyTo: string;
  readonly timeoutMs: number;
  readonly deadline: number;
  readonly notifier: Notifier;
  answer?: Incoming;
}

/** A request that the broker has confirmed. */
export interface SentRequest {
  reply: Promise<Incoming>;
}

/** Publishes a request and waits for its reply, on a reply queue that all of this replica's requests share. */
@Injectable()
export class Requester {
  private readonly replyQueue: ReplicaQueue;
  private readonly waiting = new Map<string, PendingRequest>();
  private readonly outcomes: OutcomeCounter<(typeof OUTCOMES)[number]>;

  constructor(
    private readonly publishing: PublishService,
    broker: Broker,
    log: Log,
    registry: Registry,
    background: Background,
  ) {
    this.replyQueue = new ReplicaQueue(
      broker,
      log,
      background,
      'hopgate.reply.',
      (message) => this.receive(message),
      (queue) => {
        queue.onClosed(() => this.waiting.forEach(({ notifier }) => notifier.notify()));
      },
    );
    const help = 'Published requests by outcome. The outcome "late" counts replies that arrived too late.';
    this.outcomes = new OutcomeCounter(registry, 'hopgate_requests_total', help, OUTCOMES);
  }

  /** Returns once the broker confirms the request, so that no call holds the message while waiting for the reply. */
  async request(
    caller: Caller,
    target: Target,
    draft: Draft,
    timeoutMs: number,
    signal: AbortSignal,
  ): Promise<SentRequest> {
    const waiting = this.prepareRequest(caller, draft, timeoutMs);
    this.waiting.set(waiting.id, waiting);
    try {
      onlyResult(await this.publishing.send(caller, target, [draft]));
    } catch (error) {
      this.waiting.delete(waiting.id);
      throw error;
    }
    return { reply: this.awaitReply(waiting, signal) };
  }

  /** Validates the draft, and turns it into a request that expires at the timeout and is answered to this replica. */
  private prepareRequest(caller: Caller, draft: Draft, timeoutMs: number): PendingRequest {
    const { properties } = draft.message;
    const { correlationId, replyTo, expiration = timeoutMs } = properties;
    refuseFields({ replyTo, delayMs: draft.delayMs }, '', {
      replyTo: 'the gateway sets it',
      delayMs: 'a request is sent at once',
    });
    if (!draft.mandatory)
      throw Problem.invalid('mandatory', 'cannot be false here: an unroutable request would get no reply');
    this.publishing.authorize(caller, [draft]);
    if (this.replyQueue.refusal) throw this.replyQueue.refusal;
    const [id, { name }] = [randomUUID(), this.replyQueue];
    Object.assign(properties, {
      correlationId: id,
      replyTo: name,
      expiration: String(Math.min(Number(expiration), timeoutMs)),
    });
    return {
      id,
      correlationId,
      replyTo: name,
      timeoutMs,
      deadline: performance.now() + timeoutMs,
      notifier: new Notifier(),
    };
  }

  private async awaitReply(waiting: PendingRequest, signal: AbortSignal): Promise<Incoming> {
    const disconnected = (): boolean => this.replyQueue.name !== waiting.replyTo;
    await waiting.notifier.until(
      () => waiting.answer !== undefined || disconnected(),
      waiting.deadline - performance.now(),
      signal,
    );
    this.waiting.delete(waiting.id);
    const { answer } = waiting;
    if (!answer) {
      this.outcomes.count(signal.aborted || disconnected() ? 'abandoned' : 'timeout');
      throw this.noReply(disconnected(), waiting.timeoutMs);
    }
    this.outcomes.count('replied');
    answer.properties.correlationId = waiting.correlationId;
    return answer;
  }

  private noReply(disconnected: boolean, timeoutMs: number): Problem {
    const [code, cause] = disconnected
      ? (['broker-unavailable', 'The connection to the broker was lost before the reply came'] as const)
      : (['reply-timeout', `No reply came within timeoutMs (${timeoutMs})`] as const);
    return new Problem(code, `${cause}. A worker may still have acted on the request.`, { published: 'maybe' });
  }

  private receive(message: Incoming): void {
    const waiting = this.waiting.get(message.properties.correlationId ?? '');
    if (!waiting || waiting.answer) return this.outcomes.count('late');
    waiting.answer = message;
    waiting.notifier.notify();
  }
}

import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Settings } from '../../core/config/settings.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import { Log } from '../../core/logging/log.js';
import { type Incoming, numberHeader, type Outgoing, textHeader } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import { Broker } from '../broker.js';
import { Control } from '../control.js';
import { brokerUnavailable, connectionLost } from '../dialect/broker-errors.js';
import { Publisher } from '../publishing/publisher.js';
import { ReplicaQueue, wasRefused } from './replica-queue.js';

/** The topic that announces a `Target` that a caller has deleted. */
export const TOPOLOGY_DELETED = 'topology-deleted';

const INBOX_PREFIX = 'hopgate.replica.';
const PEERS_EXCHANGE = 'hopgate.peers';
// HTTP callers cannot set this header, so a replica ignores any message of theirs that reaches its inbox.
const TOPIC_HEADER = 'x-hopgate-topic';
const PING_INTERVAL_MS = 500;
// A binary answer is sent in parts, because it can exceed the broker's limit for a message. Each part has the total size.
const SIZE_HEADER = 'x-hopgate-size';
const PART_BYTES = 256 * 1024;

interface PendingRequest {
  notifier: Notifier;
  answer?: unknown;
  parts: Buffer[];
}

/** @param size the total size, if the content is a part of a binary answer */
function receiveAnswer(request: PendingRequest, content: Buffer, size: number | undefined): void {
  if (size === undefined) request.answer = JSON.parse(content.toString());
  else if (request.parts.push(content) * PART_BYTES >= size) request.answer = Buffer.concat(request.parts);
  if (request.answer !== undefined) request.notifier.notify();
}

function unreachable(): Problem {
  return brokerUnavailable(
    "The replica that issued this receipt may be unreachable, because the vhost's max-queues, or the broker user's " +
      'max-channels or permissions, denied it a queue. That replica itself still accepts the receipt',
  );
}

/**
 * Sends and receives peer messages, which pass between replicas through the broker. A replica learns another replica's
 * address from a receipt or an announcement.
 */
@Injectable()
export class Peers {
  private readonly inbox: ReplicaQueue;
  private readonly handlers = new Map<string, ((payload: never) => unknown)[]>();
  private readonly pendingRequests = new Map<string, PendingRequest>();
  private answering = 0;

  constructor(
    broker: Broker,
    control: Control,
    drain: Drain,
    private readonly publisher: Publisher,
    private readonly settings: Settings,
    private readonly log: Log,
    background: Background,
  ) {
    this.inbox = new ReplicaQueue(
      broker,
      log,
      background,
      INBOX_PREFIX,
      (message) => void this.receive(message),
      async (queue) => {
        await control.runShared((declarations) =>
          declarations.declareExchange(PEERS_EXCHANGE, { type: 'fanout', durable: true }),
        );
        await queue.bind({ source: PEERS_EXCHANGE, routingKey: '' });
      },
    );
    drain.waitFor('forwarded settlements', () => this.answering);
  }

  get address(): string {
    return this.inbox.address;
  }

  /** Whether the broker has refused to create the queue on which this replica receives peer messages. */
  get lacksInbox(): boolean {
    return this.inbox.refusal !== undefined;
  }

  /**
   * Registers a handler. For a message sent with `ask`, the result of the topic's first handler is the answer. An answer
   * is JSON, or a `Buffer` of any size above zero.
   */
  on<Payload>(topic: string, handler: (payload: Payload) => unknown): void {
    this.handlers.set(topic, [...(this.handlers.get(topic) ?? []), handler]);
  }

  /** Sends a message to every replica, including this one. Returns the problem if the broker did not confirm it. */
  async announce(topic: string, payload: unknown): Promise<Problem | undefined> {
    const verdict = await this.publisher.publish(this.peerMessage(PEERS_EXCHANGE, '', topic, payload));
    if (!(verdict instanceof Problem)) return undefined;
    this.log.failure('An announcement to the other replicas failed', verdict, { topic });
    return verdict;
  }

  /**
   * Sends a request to one replica and returns its answer. Returns undefined if that replica no longer exists.
   * @param account the account whose share of the in-flight budget the request uses
   */
  async ask<Answer>(address: string, topic: string, payload: unknown, account: string): Promise<Answer | undefined> {
    if (this.inbox.refusal) throw this.inbox.refusal;
    const id = randomUUID();
    const request: PendingRequest = { notifier: new Notifier(), parts: [] };
    const answered = (): boolean => request.answer !== undefined;
    const peerMessage = this.peerMessage('', INBOX_PREFIX + address, topic, payload);
    Object.assign(peerMessage.properties, { correlationId: id, replyTo: this.inbox.name });
    // Allow two timeouts, because the other replica may also have to wait for a confirm.
    const deadline = performance.now() + 2 * this.settings.CONFIRM_TIMEOUT_MS;
    this.pendingRequests.set(id, request);
    try {
      for (
        let next = peerMessage;
        performance.now() < deadline;
        next = this.peerMessage('', peerMessage.routingKey, 'ping', null)
      ) {
        const verdict = await this.publisher.publish(next, { account });
        if (answered()) return request.answer as Answer;
        // The answer would go to an inbox that no longer exists.
        if (this.inbox.name !== peerMessage.properties.replyTo) throw connectionLost();
        if (verdict === 'unroutable' && wasRefused(address)) throw unreachable();
        if (verdict === 'unroutable') return undefined;
        // A nack means that the inbox was deleted while the message was in flight. The next ping will be unroutable.
        if (verdict instanceof Problem && verdict.code !== 'broker-rejected')
          throw new Problem(verdict.code, verdict.message);
        if (await request.notifier.until(answered, PING_INTERVAL_MS)) return request.answer as Answer;
      }
    } finally {
      this.pendingRequests.delete(id);
    }
    throw new Problem('confirm-timeout', 'The replica that holds the messages did not answer in time. Try again.');
  }

  private peerMessage(exchange: string, routingKey: string, topic: string, payload: unknown): Outgoing {
    const properties = { messageId: randomUUID(), headers: { [TOPIC_HEADER]: topic } };
    const content = Buffer.isBuffer(payload) ? payload : Buffer.from(JSON.stringify(payload));
    return { exchange, routingKey, content, properties };
  }

  private async receive({ content, properties: { headers, correlationId = '', replyTo } }: Incoming): Promise<void> {
    const topic = textHeader(headers, TOPIC_HEADER) ?? '';
    const request = topic === 'answer' ? this.pendingRequests.get(correlationId) : undefined;
    const handlers = this.handlers.get(topic) ?? [];
    if (!request && handlers.length === 0) return;
    this.answering++;
    try {
      if (request) return receiveAnswer(request, content, numberHeader(headers, SIZE_HEADER));
      const payload: unknown = JSON.parse(content.toString());
      const [answer] = await Promise.all(handlers.map((handler) => handler(payload as never)));
      if (replyTo !== undefined) await this.sendAnswer(replyTo, correlationId, answer, topic);
    } catch (error) {
      this.log.error('A message from another replica could not be handled', error, { topic });
    } finally {
      this.answering--;
    }
  }

  private async sendAnswer(replyTo: string, correlationId: string, answer: unknown, topic: string): Promise<void> {
    const size = Buffer.isBuffer(answer) ? answer.length : undefined;
    for (let start = 0; start < (size ?? 1); start += PART_BYTES) {
      const part = Buffer.isBuffer(answer) ? answer.subarray(start, start + PART_BYTES) : answer;
      const peerMessage = this.peerMessage('', replyTo, 'answer', part);
      peerMessage.properties.correlationId = correlationId;
      if (size !== undefined) Object.assign(peerMessage.properties.headers ?? {}, { [SIZE_HEADER]: size });
      // The answer may exceed the budget, because the work is already done. The sender's own budget limits how many
      // requests it makes.
      const verdict = await this.publisher.publish(peerMessage, { account: GATEWAY_ACCOUNT, pastBudget: true });
      if (verdict instanceof Problem)
        return this.log.failure('A response to another replica could not be sent', verdict, { topic });
    }
  }
}

import { Injectable } from '@nestjs/common';
import { randomUUID } from 'node:crypto';
import { Settings } from '../../core/config/settings.js';
import { Background } from '../../core/lifecycle/background.js';
import { Drain } from '../../core/lifecycle/drain.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { GATEWAY_ACCOUNT } from '../../core/limits/accounts.js';
import { Log } from '../../core/logging/log.js';
import { type Incoming, type Outgoing, textHeader } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import { Broker } from '../broker.js';
import { Control } from '../control.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import { Publisher } from '../publishing/publisher.js';
import { ReplicaQueue, wasRefused } from './replica-queue.js';

/** Announces a `Target` that a caller has deleted. */
export const TOPOLOGY_DELETED = 'topology-deleted';

const INBOX_PREFIX = 'hopgate.replica.';
const EVERYONE = 'hopgate.peers';
// HTTP callers cannot set this header, so nothing of theirs that strays into an inbox is obeyed.
const TOPIC_HEADER = 'x-hopgate-topic';
const CHECK_ALIVE_EVERY_MS = 500;

interface Question {
  notifier: Notifier;
  answer?: unknown;
}

function unreachable(): Problem {
  return brokerUnavailable(
    "The replica that gave this receipt may be unable to hear others, as the vhost's max-queues, the broker user's " +
      'max-channels or its permissions denied it a queue. That replica itself still takes the receipt',
  );
}

/** Messages between replicas, through the broker. A replica knows of another only by an address in a receipt. */
@Injectable()
export class Peers {
  private readonly inbox: ReplicaQueue;
  private readonly handlers = new Map<string, ((payload: never) => unknown)[]>();
  private readonly questions = new Map<string, Question>();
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
          declarations.declareExchange(EVERYONE, { type: 'fanout', durable: true }),
        );
        await queue.bind({ source: EVERYONE, routingKey: '' });
      },
    );
    drain.waitFor('forwarded settlements', () => this.answering);
  }

  get address(): string {
    return this.inbox.address;
  }

  /** Whether the broker has refused this replica the queue that it hears the others through. */
  get lacksInbox(): boolean {
    return this.inbox.refusal !== undefined;
  }

  /** If the message is a question, what the topic's first handler returns is the answer. */
  on<Payload>(topic: string, handler: (payload: Payload) => unknown): void {
    this.handlers.set(topic, [...(this.handlers.get(topic) ?? []), handler]);
  }

  /** Tells every replica, this one too. Returns the problem if the broker did not confirm it. */
  async announce(topic: string, payload: unknown): Promise<Problem | undefined> {
    const verdict = await this.publisher.publish(this.peerMessage(EVERYONE, '', topic, payload));
    if (!(verdict instanceof Problem)) return undefined;
    this.log.failure('An announcement to the other replicas failed', verdict, { topic });
    return verdict;
  }

  /**
   * Returns the replica's answer, or nothing if that replica is gone.
   * @param account whose share of the publish budget the question uses
   */
  async ask<Answer>(address: string, topic: string, payload: unknown, account: string): Promise<Answer | undefined> {
    if (this.inbox.refusal) throw this.inbox.refusal;
    const id = randomUUID();
    const question: Question = { notifier: new Notifier() };
    const answered = (): boolean => question.answer !== undefined;
    const peerMessage = this.peerMessage('', INBOX_PREFIX + address, topic, payload);
    Object.assign(peerMessage.properties, { correlationId: id, replyTo: this.inbox.name });
    // The other replica may itself have to wait for a confirm.
    const deadline = performance.now() + 2 * this.settings.CONFIRM_TIMEOUT_MS;
    this.questions.set(id, question);
    try {
      for (
        let next = peerMessage;
        performance.now() < deadline;
        next = this.peerMessage('', peerMessage.routingKey, 'ping', null)
      ) {
        const verdict = await this.publisher.publish(next, { account });
        if (answered()) return question.answer as Answer;
        if (verdict === 'unroutable' && wasRefused(address)) throw unreachable();
        if (verdict === 'unroutable') return undefined;
        // A nack comes from an inbox that died under the message, and the next ping will be returned.
        if (verdict instanceof Problem && verdict.code !== 'broker-rejected')
          throw new Problem(verdict.code, verdict.message);
        if (await question.notifier.until(answered, CHECK_ALIVE_EVERY_MS)) return question.answer as Answer;
      }
    } finally {
      this.questions.delete(id);
    }
    throw new Problem('confirm-timeout', 'The replica that holds the lease did not answer in time. Try again.');
  }

  private peerMessage(exchange: string, routingKey: string, topic: string, payload: unknown): Outgoing {
    const properties = { messageId: randomUUID(), headers: { [TOPIC_HEADER]: topic } };
    return { exchange, routingKey, content: Buffer.from(JSON.stringify(payload)), properties };
  }

  private async receive({ content, properties: { headers, correlationId = '', replyTo } }: Incoming): Promise<void> {
    const topic = textHeader(headers, TOPIC_HEADER) ?? '';
    const question = topic === 'answer' ? this.questions.get(correlationId) : undefined;
    const handlers = this.handlers.get(topic) ?? [];
    if (!question && handlers.length === 0) return;
    this.answering++;
    try {
      const payload: unknown = JSON.parse(content.toString());
      if (question) {
        question.answer = payload;
        return question.notifier.notify();
      }
      const [answer] = await Promise.all(handlers.map((handler) => handler(payload as never)));
      if (replyTo === undefined) return;
      const peerMessage = this.peerMessage('', replyTo, 'answer', answer);
      peerMessage.properties.correlationId = correlationId;
      // Past the budget if need be: the work is done, and the asker's own budget bounds its questions.
      const verdict = await this.publisher.publish(peerMessage, { account: GATEWAY_ACCOUNT, pastBudget: true });
      if (verdict instanceof Problem) this.log.failure('Another replica could not be answered', verdict, { topic });
    } catch (error) {
      this.log.error('A message from another replica failed', error, { topic });
    } finally {
      this.answering--;
    }
  }
}

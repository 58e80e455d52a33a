import pLimit from 'p-limit';
import { pause } from '../../core/lifecycle/waiting.js';
import type { Outgoing } from '../../core/message/amqp-message.js';
import { Problem } from '../../core/problem/problem.js';
import { brokerUnavailable, crashedBroker } from '../dialect/broker-errors.js';
import type { Broker } from '../broker.js';
import { ConfirmChannel } from './confirm-channel.js';
import { Publication, type Verdict } from './publication.js';

const MAX_WAITING = 1000;
const ONE_MESSAGE = { messages: 1, bytes: Infinity, isShared: false };

function brokerCrashedOnMessage(): Problem {
  return new Problem(
    'invalid-request',
    "The broker failed on this message, most likely while converting it for a stream. The broker's log has the cause.",
    { published: 'maybe' },
  );
}

/** Sends messages that may crash their connection, one at a time, on a connection that carries nothing else. */
export class TrialPublisher {
  private readonly limiter = pLimit(1);

  constructor(
    private readonly broker: Broker,
    private readonly timeoutMs: number,
  ) {}

  async publish(message: Outgoing): Promise<Verdict> {
    if (this.limiter.pendingCount >= MAX_WAITING)
      throw new Problem('overloaded', 'Too many messages with unusual headers are waiting for the broker. Try again.');
    const verdict = await this.limiter(() => this.send(message));
    return crashedBroker(verdict) ? brokerCrashedOnMessage() : verdict;
  }

  private async send(message: Outgoing): Promise<Verdict> {
    const connection = this.broker.pool('trial').connection();
    const channel = await ConfirmChannel.open(connection, ONE_MESSAGE);
    const answered = new AbortController();
    const publication = new Publication(message, message.content.length, {
      sender: { account: '' },
      sendBy: Infinity,
      deadline: Infinity,
      onAnswer: () => answered.abort(),
      onRelease: () => undefined,
    });
    channel.send(publication);
    await pause(this.timeoutMs, answered.signal);
    channel.close();
    if (publication.verdict !== undefined) return publication.verdict;
    connection.drop('The broker did not confirm a message');
    return brokerUnavailable('The broker did not confirm the message').withPublished('maybe');
  }
}

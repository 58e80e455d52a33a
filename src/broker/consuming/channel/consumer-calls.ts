import type { Channel as AmqpChannel, ConsumeMessage } from 'amqplib';
import type { Table } from '../../../core/message/amqp-message.js';
import { Problem, quote } from '../../../core/problem/problem.js';
import { awaitsAnswer, cancelNoWait, consumeNoWait, forgetConsumer } from '../../connections/amqplib-internals.js';
import type { Channel } from '../../connections/channel.js';
import { refusedAsNotQuorum, refusedAsStream } from '../../dialect/arguments.js';
import { brokerUnavailable, refusalBehind } from '../../dialect/broker-errors.js';

export type Receive = (message: ConsumeMessage | null) => void;

const QUEUE_REPLACED = 'The queue was replaced by one of another type. Try again.';

let consumers = 0;

export function queueIsAStream(queue: string): Problem {
  return new Problem('wrong-queue-type', `${quote(queue)} is a stream. Read it with GET /v1/streams/{stream}/events.`);
}

/** Starts and cancels one queue's consumers on a channel, in as few round trips as possible. */
export class ConsumerCalls {
  readonly tags = new Set<string>();
  prefetch = 0;
  /** Set once the channel has been released to its pool, where another user may take it. */
  released = false;
  /** Tags of the consumers whose no-wait cancel the broker may not have read yet. */
  private readonly unconfirmedCancels: string[] = [];

  constructor(
    private readonly channel: Channel,
    private readonly queue: string,
  ) {}

  /** Whether a new call would have to wait for the broker to answer an earlier one. */
  get busy(): boolean {
    return awaitsAnswer(this.channel.raw);
  }

  get failure(): Problem | undefined {
    return this.channel.failure && this.explain(this.channel.failure);
  }

  consume(prefetch: number, receive: Receive, table: Table): Promise<string> {
    return this.call(async (raw) => {
      // Both calls are queued synchronously, so that no other prefetch call can come between them.
      const limited = prefetch === this.prefetch ? undefined : raw.prefetch(prefetch);
      this.prefetch = prefetch;
      const [{ consumerTag }] = await Promise.all([raw.consume(this.queue, receive, { arguments: table }), limited]);
      this.tags.add(consumerTag);
      return consumerTag;
    });
  }

  async consumeQuickly(prefetch: number, receive: Receive, table: Table): Promise<string> {
    // On a busy channel the prefetch call is queued, and a no-wait consume would overtake it.
    if (prefetch === this.prefetch || this.busy) return this.consume(prefetch, receive, table);
    const consumerTag = `hopgate-${++consumers}`;
    await this.call((raw) => {
      const limited = raw.prefetch(prefetch);
      this.prefetch = prefetch;
      this.tags.add(consumerTag);
      // On a closing channel both calls fail. Only one error can be thrown, so this one must not go unhandled.
      limited.catch(() => undefined);
      consumeNoWait(raw, { queue: this.queue, consumerTag, arguments: table }, receive);
      return limited;
    });
    return consumerTag;
  }

  cancel(consumerTag: string): Promise<unknown> {
    this.tags.delete(consumerTag);
    return this.call((raw) => raw.cancel(consumerTag)).catch(() => undefined);
  }

  cancelExhausted(consumerTag: string): void {
    this.tags.delete(consumerTag);
    this.unconfirmedCancels.push(consumerTag);
    try {
      cancelNoWait(this.channel.raw, consumerTag);
    } catch {
      // The channel is closing, which ends its consumers.
    }
  }

  async call<T>(operation: (raw: AmqpChannel) => Promise<T>): Promise<T> {
    if (this.released) throw brokerUnavailable('The channel is closing');
    const cancelledBefore = this.unconfirmedCancels.splice(0);
    try {
      const answer = await this.channel.call(operation);
      for (const tag of cancelledBefore) forgetConsumer(this.channel.raw, tag);
      return answer;
    } catch (error) {
      throw error instanceof Problem ? this.explain(error) : error;
    }
  }

  private explain(problem: Problem): Problem {
    if (refusedAsNotQuorum(problem))
      return new Problem('broker-unavailable', QUEUE_REPLACED, { cause: refusalBehind(problem) });
    return refusedAsStream(problem) ? queueIsAStream(this.queue) : problem;
  }
}

import type { Channel as AmqpChannel } from 'amqplib';
import { Problem } from '../problem/problem.js';
import { holdNumberUntilFlushed } from './amqplib-internals.js';
import { BrokerRefusal, brokerUnavailable } from './broker-errors.js';

/** An AMQP channel that remembers why it closed, and reports every failure as a `Problem`. */
export class Channel<Raw extends AmqpChannel = AmqpChannel> {
  /** Set once the channel is closed, by either side or with its connection. */
  failure?: Problem;
  /** Set if it was the broker that closed this channel. */
  refusal?: BrokerRefusal;
  private readonly listeners = new Set<(failure: Problem) => void>();
  private closing = false;

  constructor(readonly raw: Raw) {
    holdNumberUntilFlushed(raw);
    raw.on('error', (error: Error) => (this.refusal = new BrokerRefusal(error)));
    raw.once('close', () => {
      this.failure = this.refusal?.toProblem() ?? brokerUnavailable('The connection to the broker was lost');
      for (const listener of this.listeners) listener(this.failure);
    });
  }

  get open(): boolean {
    return !this.failure && !this.closing;
  }

  /** Returns a function that stops listening. */
  onClosed(listener: (failure: Problem) => void): () => void {
    if (this.failure) listener(this.failure);
    else this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /** amqplib tells all but one pending call only that the channel ended. Here each gets the real reason. */
  async call<T>(operation: (raw: Raw) => Promise<T>): Promise<T> {
    try {
      return await operation(this.raw);
    } catch (error) {
      if (error instanceof Problem) throw error;
      throw this.failure ?? (isIllegalOperation(error) ? brokerUnavailable('The channel is closing') : error);
    }
  }

  close(): void {
    if (!this.open) return;
    this.closing = true;
    this.raw.close().catch(() => undefined);
  }
}

/** What amqplib throws for a call on a channel or connection that is closing. */
export function isIllegalOperation(error: unknown): boolean {
  return error instanceof Error && error.name === 'IllegalOperationError';
}

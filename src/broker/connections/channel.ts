import type { Channel as AmqpChannel } from 'amqplib';
import { Problem } from '../../core/problem/problem.js';
import { BrokerRefusal, brokerUnavailable, connectionLost } from '../dialect/broker-errors.js';
import type { Dialect } from '../dialect/dialect.js';
import { holdNumberUntilFlushed, joinFramesOnArrival } from './amqplib-internals.js';

// A busy channel holds acks back from a quorum queue for a moment, and drops them if it closes first.
export const LINGER_MS = 1000;

const MAX_QUEUES_REMEMBERED = 64;

export interface Connection {
  readonly dialect: Dialect;
  readonly refusal?: BrokerRefusal;
}

/** An AMQP channel that remembers why it closed, and reports every failure as a `Problem`. */
export class Channel<Raw extends AmqpChannel = AmqpChannel> {
  /** Set once the channel is closed, by either side or with its connection. */
  failure?: Problem;
  /** Set if it was the broker that closed this channel. */
  refusal?: BrokerRefusal;
  /** Set if the channel went with its connection, and the broker said why. */
  connectionRefusal?: BrokerRefusal;
  /** What a crash of the connection means, for a channel that has the connection to itself. */
  crashProblem?: Problem;
  /** Set by a pool that wants the channel back. */
  onReleased?: () => void;
  /** The broker remembers each for the channel's life, and crashes if it meets a queue of another type by that name. */
  readonly quorumQueuesRead = new Set<string>();
  readonly dialect: Dialect;
  private readonly listeners = new Set<(failure: Problem) => void>();
  private closing = false;

  constructor(
    readonly raw: Raw,
    readonly connection: Connection,
  ) {
    this.dialect = connection.dialect;
    holdNumberUntilFlushed(raw);
    joinFramesOnArrival(raw);
    raw.on('error', (error: Error) => (this.refusal = new BrokerRefusal(error)));
    raw.once('close', () => {
      this.failure = this.whyClosed();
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
    void this.closeAndWait();
  }

  async closeAndWait(): Promise<void> {
    if (!this.open) return;
    this.closing = true;
    this.raw.close().catch(() => undefined);
    // amqplib never answers a close that crosses the end of its connection.
    await new Promise((resolve) => this.onClosed(resolve));
  }

  /** For a channel with no consumer and nothing unsettled, which its user is done with. */
  release(): void {
    if (!this.open) return;
    this.listeners.clear();
    if (this.onReleased && this.quorumQueuesRead.size < MAX_QUEUES_REMEMBERED) this.onReleased();
    else {
      const timer = setTimeout(() => this.close(), LINGER_MS).unref();
      this.onClosed(() => clearTimeout(timer));
    }
  }

  private whyClosed(): Problem {
    if (this.refusal) return this.refusal.toProblem();
    this.connectionRefusal = this.connection.refusal;
    const blame = this.connectionRefusal?.crash ? this.crashProblem : undefined;
    return blame ?? connectionLost(this.connectionRefusal);
  }
}

/** What amqplib throws for a call on a channel or connection that is closing. */
export function isIllegalOperation(error: unknown): boolean {
  return error instanceof Error && error.name === 'IllegalOperationError';
}

import type { Channel as AmqpChannel } from 'amqplib';
import { Problem } from '../../core/problem/problem.js';
import { BrokerRefusal, brokerUnavailable, connectionLost } from '../dialect/broker-errors.js';
import type { Dialect } from '../dialect/dialect.js';
import { holdNumberUntilFlushed, joinFramesOnArrival } from './amqplib-internals.js';

// How long a released channel stays open. On the broker, a busy channel briefly buffers acks for a quorum queue, and
// discards them if it closes first.
export const LINGER_MS = 1000;

const MAX_QUEUES_REMEMBERED = 64;

export interface Connection {
  readonly dialect: Dialect;
  readonly refusal?: BrokerRefusal;
}

/** An AMQP channel that remembers why it closed, and reports every failure as a `Problem`. */
export class Channel<Raw extends AmqpChannel = AmqpChannel> {
  /** Set once the channel is closed, whether by the gateway, by the broker or with its connection. */
  failure?: Problem;
  /** Set if the broker closed this channel. */
  refusal?: BrokerRefusal;
  /** Set if the channel closed with its connection, and the broker gave a reason. */
  connectionRefusal?: BrokerRefusal;
  /** The problem to report if the connection crashes. Set only on a channel that is alone on its connection. */
  crashProblem?: Problem;
  /** Set by a pool that reuses the channel after it is released. */
  onReleased?: () => void;
  /**
   * The quorum queues that this channel has consumed from. The broker remembers each name until the channel closes, and
   * crashes if the channel uses a queue of another type with the same name.
   */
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

  /** Returns a function that removes the listener. */
  onClosed(listener: (failure: Problem) => void): () => void {
    if (this.failure) listener(this.failure);
    else this.listeners.add(listener);
    return () => this.listeners.delete(listener);
  }

  /**
   * Runs an operation, and throws the real reason if the channel closes meanwhile. amqplib gives that reason to only
   * one pending call, and fails the others with a generic error.
   */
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
    // Wait for the event, because amqplib's promise never settles if the connection ends during the close.
    await new Promise((resolve) => this.onClosed(resolve));
  }

  /** Returns the channel to its pool, or closes it after a delay. It must have no consumer and nothing unsettled. */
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
    const crashProblem = this.connectionRefusal?.crash ? this.crashProblem : undefined;
    return crashProblem ?? connectionLost(this.connectionRefusal);
  }
}

/** Whether this is the error that amqplib throws for a call on a channel or connection that is closing. */
export function isIllegalOperation(error: unknown): boolean {
  return error instanceof Error && error.name === 'IllegalOperationError';
}

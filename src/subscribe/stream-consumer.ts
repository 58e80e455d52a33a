import { brokerUnavailable, refusalText } from '../broker/broker-errors.js';
import type { ConsumerChannel } from '../broker/consumer-channel.js';
import type { Consumers } from '../broker/consumers.js';
import type { Delivery } from '../broker/delivery.js';
import { Bell } from '../lifecycle/waiting.js';
import { Problem, quote } from '../problem/problem.js';
import { OFFSET_FIELD, StreamEntry } from './stream-cursor.js';

export type StreamStart = 'first' | 'last' | number | Date;

function offsetArgument(start: StreamStart): unknown {
  if (start instanceof Date) return { '!': 'timestamp', value: Math.floor(start.getTime() / 1000) };
  return typeof start === 'number' ? { '!': 'long', value: start } : start;
}

/** A consumer of a stream queue, on a channel of its own. */
export class StreamConsumer {
  /** Rings when the consumer ends. Its owner rings it too. */
  readonly bell = new Bell();
  /** Whether the broker ended it. */
  cancelled = false;

  private constructor(readonly channel: ConsumerChannel) {
    channel.onClosed(() => this.bell.ring());
  }

  static async open(consumers: Consumers, name: string): Promise<StreamConsumer> {
    return new StreamConsumer(await consumers.openAside(name, 'stream'));
  }

  get ended(): boolean {
    return this.cancelled || !this.channel.open;
  }

  /** An ack removes nothing from a stream. It only asks for more. */
  async start(
    start: StreamStart,
    prefetch: number,
    receive: (entry: StreamEntry, delivery: Delivery) => void,
  ): Promise<void> {
    const consumer = {
      onDelivery: (delivery: Delivery): void => receive(new StreamEntry(delivery.message, delivery.bytes), delivery),
      onCancelled: (): void => {
        this.cancelled = true;
        this.bell.ring();
      },
    };
    try {
      await this.channel.consume(prefetch, consumer, { [OFFSET_FIELD]: offsetArgument(start) });
    } catch (error) {
      if (refusalText(error).startsWith(`invalid arg '${OFFSET_FIELD}'`)) {
        throw new Problem(
          'wrong-queue-type',
          `${quote(this.channel.queue)} is not a stream. Read it with GET /v1/queues/{queue}/events.`,
        );
      }
      // A node that is starting says this until its copy of the stream runs.
      throw /does not have a running replica/.test(refusalText(error))
        ? brokerUnavailable('The stream is not running yet')
        : error;
    }
  }
}

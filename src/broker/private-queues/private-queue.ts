import type { Incoming, Table } from '../../core/message/amqp-message.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import type { Channel } from '../connections/channel.js';
import { type Binding, Declarations } from '../declarations.js';

/** An exclusive queue, read without acks, that lives as long as its channel's consumer. */
export class PrivateQueue {
  private readonly declarations: Declarations;

  private constructor(
    private readonly channel: Channel,
    readonly name: string,
    private readonly consumerTag: string,
  ) {
    this.declarations = new Declarations(channel.raw);
  }

  static async open(
    channel: Channel,
    name: string,
    table: Table,
    receive: (message: Incoming) => void,
  ): Promise<PrivateQueue> {
    const { consumerTag } = await channel.call(async (raw) => {
      await raw.assertQueue(name, { exclusive: true, durable: false, autoDelete: true, arguments: table });
      // Consuming comes before any binding, so that a failure from here on takes the queue with it.
      return raw.consume(name, (message) => (message ? receive(message) : channel.close()), { noAck: true });
    });
    if (!channel.open) throw brokerUnavailable();
    return new PrivateQueue(channel, name, consumerTag);
  }

  get open(): boolean {
    return this.channel.open;
  }

  onClosed(listener: () => void): void {
    this.channel.onClosed(listener);
  }

  bind(binding: Binding): Promise<void> {
    return this.channel.call(() => this.declarations.bind({ kind: 'queue', name: this.name }, binding));
  }

  async countReady(): Promise<number> {
    return (await this.channel.call(() => this.declarations.inspectQueue(this.name))).ready;
  }

  /** Ends the queue, and lets go of its channel. */
  async release(): Promise<void> {
    await this.channel.call((raw) => raw.cancel(this.consumerTag)).catch(() => this.channel.close());
    this.channel.release();
  }
}

import type { Incoming, Table } from '../../core/message/amqp-message.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import type { Channel } from '../connections/channel.js';
import { type Binding, Declarations } from '../declarations.js';

/**
 * An exclusive queue that is read without acks. The broker deletes it when its consumer ends.
 *
 * A cluster node that briefly takes another for dead removes that node's exclusive queues, and does not cancel their
 * consumers. This happens while a cluster starts. The owner must therefore call `countReady` now and then, which closes
 * the channel if the queue is gone.
 */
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
      // Start the consumer before any binding is made, so that the broker auto-deletes the queue after any later
      // failure.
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

  /** Cancels the consumer, which deletes the queue, and releases the channel. */
  async release(): Promise<void> {
    await this.channel.call((raw) => raw.cancel(this.consumerTag)).catch(() => this.channel.close());
    this.channel.release();
  }
}

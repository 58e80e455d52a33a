import type { Channel as AmqpChannel } from 'amqplib';
import type { Table } from '../core/message/amqp-message.js';
import { type Target, wireExchange } from '../core/message/names.js';

export interface QueueState {
  ready: number;
  consumers: number;
}

export interface Declaration {
  durable: boolean;
  autoDelete?: boolean;
  exclusive?: boolean;
  arguments?: Table;
}

export interface ExchangeDeclaration extends Declaration {
  type: string;
  internal?: boolean;
}

export interface Binding {
  source: string;
  routingKey: string;
  arguments?: Table;
}

/** The broker's topology commands, on a channel that `Control` has chosen. */
export class Declarations {
  constructor(private readonly raw: AmqpChannel) {}

  async inspectQueue(name: string): Promise<QueueState> {
    const { messageCount, consumerCount } = await this.raw.checkQueue(name);
    return { ready: messageCount, consumers: consumerCount };
  }

  async inspectExchange(name: string): Promise<void> {
    // The default exchange always exists, and the broker refuses to inspect it.
    if (wireExchange(name) !== '') await this.raw.checkExchange(name);
  }

  async declareQueue(name: string, declaration: Declaration): Promise<QueueState> {
    const { messageCount, consumerCount } = await this.raw.assertQueue(name, declaration);
    return { ready: messageCount, consumers: consumerCount };
  }

  async declareExchange(name: string, declaration: ExchangeDeclaration): Promise<void> {
    await this.raw.assertExchange(wireExchange(name), declaration.type, declaration);
  }

  async bind({ kind, name }: Target, { source, routingKey, arguments: table }: Binding): Promise<void> {
    if (kind === 'queue') await this.raw.bindQueue(name, wireExchange(source), routingKey, table);
    else await this.raw.bindExchange(wireExchange(name), wireExchange(source), routingKey, table);
  }

  async unbind({ kind, name }: Target, { source, routingKey, arguments: table }: Binding): Promise<void> {
    if (kind === 'queue') await this.raw.unbindQueue(name, wireExchange(source), routingKey, table);
    else await this.raw.unbindExchange(wireExchange(name), wireExchange(source), routingKey, table);
  }

  /** Returns the number of messages that were deleted with the queue. */
  async deleteQueue(name: string, conditions: { ifUnused: boolean; ifEmpty: boolean }): Promise<number> {
    return (await this.raw.deleteQueue(name, conditions)).messageCount;
  }

  async deleteExchange(name: string, ifUnused: boolean): Promise<void> {
    await this.raw.deleteExchange(wireExchange(name), { ifUnused });
  }

  async purge(name: string): Promise<number> {
    return (await this.raw.purgeQueue(name)).messageCount;
  }

  /** Starts a consumer at the end of a stream and cancels it immediately. Other queue types refuse the consumer. */
  async consumeAsStream(name: string): Promise<void> {
    await this.raw.prefetch(1);
    const { consumerTag } = await this.raw.consume(name, () => undefined, { arguments: { 'x-stream-offset': 'next' } });
    await this.raw.cancel(consumerTag);
  }
}

import { Injectable } from '@nestjs/common';
import pLimit from 'p-limit';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Broker } from '../broker.js';
import type { Channel } from '../connections/channel.js';
import { Declarations } from '../declarations.js';
import { reachedLimit } from '../dialect/broker-errors.js';

// The broker writes each binding to disk before it answers, but can batch the writes of several channels.
const AT_ONCE = 16;

export type BindingCall = (declarations: Declarations) => Promise<void>;

/**
 * Runs bind and unbind calls for subscribers' queues. Only the connection that owns an exclusive queue may bind it, and
 * a refused call closes its channel. Each call therefore borrows a separate channel on that connection.
 */
@Injectable()
export class BindingChannels {
  private readonly limiter = pLimit(AT_ONCE);
  private readonly borrowing = pLimit(1);
  private readonly returned = new Notifier();
  private borrowed = 0;

  constructor(private readonly broker: Broker) {}

  /** @param reader the channel that reads the queue */
  run(reader: Channel, operation: BindingCall): Promise<void> {
    return this.limiter(async () => {
      const channel = await this.borrowing(() => this.borrow(reader));
      try {
        await channel.call((raw) => operation(new Declarations(raw)));
      } finally {
        channel.release();
        this.borrowed--;
        this.returned.notify();
      }
    });
  }

  /** If a channel limit is reached, waits for another call to return its channel. */
  private async borrow(reader: Channel): Promise<Channel> {
    for (;;) {
      try {
        const channel = await this.broker.pool('live').openBeside(reader);
        this.borrowed++;
        return channel;
      } catch (error) {
        if (!reachedLimit(error) || this.borrowed === 0) throw error;
        await this.returned.wait();
      }
    }
  }
}

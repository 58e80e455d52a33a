import { Injectable } from '@nestjs/common';
import pLimit from 'p-limit';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Broker } from '../broker.js';
import type { Channel } from '../connections/channel.js';
import { Declarations } from '../declarations.js';
import { reachedLimit } from '../dialect/broker-errors.js';

// The broker writes each binding to disk before it answers, and can write those of many channels together.
const AT_ONCE = 16;

export type BindingCall = (declarations: Declarations) => Promise<void>;

/**
 * Runs the bindings of subscribers' queues. Only its own connection may bind an exclusive queue, and a refusal closes
 * the channel, so each call borrows another channel of that connection.
 */
@Injectable()
export class BindingChannels {
  private readonly turns = pLimit(AT_ONCE);
  private readonly borrowing = pLimit(1);
  private readonly returned = new Notifier();
  private borrowed = 0;

  constructor(private readonly broker: Broker) {}

  /** @param reader the channel that reads the queue */
  run(reader: Channel, operation: BindingCall): Promise<void> {
    return this.turns(async () => {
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

  /** At a limit on channels, the calls share those that there are. */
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

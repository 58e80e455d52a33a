import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { hash, randomUUID } from 'node:crypto';
import { Problem, quote } from '../../core/problem/problem.js';
import { Broker, type Pool } from '../broker.js';
import type { Channel } from '../connections/channel.js';
import type { BrokerRefusal } from '../dialect/broker-errors.js';

const ALONE_AFTER_CRASHES = 3;
const GROUPS_PER_SPLIT = 8;
const REMEMBER_MS = 600_000;

function unreadable(queue: string): Problem {
  return new Problem(
    'unreadable-message',
    `Reading ${quote(queue)} ends the connection to the broker, most likely over a message that another client wrote ` +
      "and that cannot be converted or decoded. The broker's log may say more. On a stream, start from a later offset.",
  );
}

/**
 * A message that cannot be converted or decoded ends its reader's whole connection, and nothing says whose it was. So
 * each crash splits the queues on that connection into smaller groups, until the one at fault is read alone.
 */
@Injectable()
export class Quarantine {
  private readonly crashes = new LRUCache<string, { count: number; last: BrokerRefusal }>({
    max: 20_000,
    ttl: REMEMBER_MS,
  });

  constructor(private readonly broker: Broker) {}

  async openChannel(queue: string, pool: Pool): Promise<Channel> {
    const count = this.crashes.get(queue)?.count ?? 0;
    const channel = await (count < ALONE_AFTER_CRASHES
      ? this.openShared(queue, pool, count)
      : this.openAlone(queue, pool));
    channel.onClosed(() => channel.connectionRefusal?.crash && this.noteCrash(queue, channel.connectionRefusal));
    return channel;
  }

  private openShared(queue: string, pool: Pool, crashes: number): Promise<Channel> {
    if (crashes === 0) return this.broker.openChannel(pool);
    const digits = [...hash('sha1', queue, 'buffer').subarray(0, crashes)].map((byte) => byte % GROUPS_PER_SPLIT);
    return (this.broker.group(pool, digits.join('')) ?? this.broker.pool(pool)).open();
  }

  private async openAlone(queue: string, pool: Pool): Promise<Channel> {
    const group = this.broker.group(pool, randomUUID());
    if (!group) throw unreadable(queue);
    const channel = await group.open();
    channel.crashProblem = unreadable(queue);
    return channel;
  }

  private noteCrash(queue: string, last: BrokerRefusal): void {
    const known = this.crashes.get(queue);
    if (known?.last !== last) this.crashes.set(queue, { count: (known?.count ?? 0) + 1, last });
  }
}

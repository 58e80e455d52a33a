import { Injectable } from '@nestjs/common';
import { LRUCache } from 'lru-cache';
import { hash, randomUUID } from 'node:crypto';
import { Problem, quote } from '../../core/problem/problem.js';
import { Broker, type Pool } from '../broker.js';
import type { Channel } from '../connections/channel.js';
import type { BrokerRefusal } from '../dialect/broker-errors.js';

const ISOLATE_AFTER_CRASHES = 3;
const GROUPS_PER_SPLIT = 8;
const CRASH_TTL_MS = 600_000;

function unreadable(queue: string): Problem {
  return new Problem(
    'unreadable-message',
    `Reading ${quote(queue)} closes the connection to the broker. The likely cause is a message from another client ` +
      "that cannot be converted or decoded. Check the broker's log. On a stream, start from a later offset.",
  );
}

/**
 * Isolates queues that crash connections. A message that cannot be converted or decoded closes its consumer's whole
 * connection, and the error does not name the queue. After each crash, the queues on that connection are therefore
 * split into smaller groups, until the queue that causes it has its own connection.
 */
@Injectable()
export class Quarantine {
  private readonly crashes = new LRUCache<string, { count: number; last: BrokerRefusal }>({
    max: 20_000,
    ttl: CRASH_TTL_MS,
  });

  constructor(private readonly broker: Broker) {}

  async openChannel(queue: string, pool: Pool): Promise<Channel> {
    const count = this.crashes.get(queue)?.count ?? 0;
    const channel = await (count < ISOLATE_AFTER_CRASHES
      ? this.openShared(queue, pool, count)
      : this.openIsolated(queue, pool));
    channel.onClosed(() => channel.connectionRefusal?.crash && this.noteCrash(queue, channel.connectionRefusal));
    return channel;
  }

  private openShared(queue: string, pool: Pool, crashes: number): Promise<Channel> {
    if (crashes === 0) return this.broker.openChannel(pool);
    const digits = [...hash('sha1', queue, 'buffer').subarray(0, crashes)].map((byte) => byte % GROUPS_PER_SPLIT);
    return (this.broker.group(pool, digits.join('')) ?? this.broker.pool(pool)).open();
  }

  private async openIsolated(queue: string, pool: Pool): Promise<Channel> {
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

import { Problem } from '../../core/problem/problem.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import { type ChannelQuota, RESERVED_CHANNELS } from './channel-quota.js';
import type { Channel } from './channel.js';
import type { ManagedConnection } from './managed-connection.js';

const MAX_CONNECTIONS = 64;
const IDLE_MS = 30_000;

/** Connections for one kind of work. They are made when needed, and go when they are lost or have long been idle. */
export class ConnectionPool {
  /** Each with the time when it was last seen in use. */
  protected readonly connections = new Map<ManagedConnection, number>();

  constructor(
    private readonly newConnection: (number: number) => ManagedConnection,
    protected readonly quota: ChannelQuota,
    private readonly idleMs = IDLE_MS,
  ) {}

  get empty(): boolean {
    return this.connections.size === 0;
  }

  /** A connection with room for a channel. One has 2,047 at most. */
  connection(): ManagedConnection {
    const connection =
      [...this.connections.keys()].find(({ channels, channelLimit }) => channels < channelLimit) ?? this.add();
    this.connections.set(connection, performance.now());
    return connection;
  }

  /** @param reserve how many channels it must leave for others, if the broker limits them */
  open(reserve = RESERVED_CHANNELS): Promise<Channel> {
    return this.quota.admit(reserve, async () => {
      const connection = this.connection();
      try {
        return await connection.openChannel();
      } catch (error) {
        if (!connection.up) this.remove(connection);
        throw error;
      }
    });
  }

  /** Another channel on the connection that `sibling` is on. */
  async openBeside(sibling: Channel, reserve = RESERVED_CHANNELS): Promise<Channel> {
    const connection = this.connectionOf(sibling);
    return this.quota.admit(reserve, () => connection.openChannel());
  }

  closeIdle(now: number): void {
    for (const [connection, usedAt] of this.connections) {
      if (this.inUse(connection) > 0) this.connections.set(connection, now);
      else if (now - usedAt > this.idleMs) this.remove(connection);
    }
  }

  async close(): Promise<void> {
    await Promise.all([...this.connections.keys()].map((connection) => connection.close()));
  }

  protected connectionOf(channel: Channel): ManagedConnection {
    if (!channel.open) throw brokerUnavailable();
    return channel.connection as ManagedConnection;
  }

  protected inUse(connection: ManagedConnection): number {
    return connection.channels;
  }

  protected add(): ManagedConnection {
    if (this.connections.size >= MAX_CONNECTIONS) {
      throw new Problem('overloaded', 'This replica has no broker channels left. Try again, or add replicas.');
    }
    const connection = this.newConnection(this.connections.size + 1);
    // Later, since the connection's manager is still to act on the loss.
    connection.onChange(() => connection.up || queueMicrotask(() => this.remove(connection)));
    this.connections.set(connection, performance.now());
    return connection.start();
  }

  protected remove(connection: ManagedConnection): void {
    if (this.connections.delete(connection)) void connection.close();
  }
}

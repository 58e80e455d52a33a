import { Problem } from '../../core/problem/problem.js';
import { brokerUnavailable } from '../dialect/broker-errors.js';
import { type ChannelQuota, RESERVED_CHANNELS } from './channel-quota.js';
import type { Channel } from './channel.js';
import type { ManagedConnection } from './managed-connection.js';

const MAX_CONNECTIONS = 64;
const IDLE_MS = 30_000;

/** The connections for one kind of work. They are opened on demand, and removed when they are lost or stay idle. */
export class ConnectionPool {
  /** Maps each connection to the time when it was last seen in use. */
  protected readonly connections = new Map<ManagedConnection, number>();

  constructor(
    private readonly newConnection: (number: number) => ManagedConnection,
    protected readonly quota: ChannelQuota,
    private readonly idleMs = IDLE_MS,
  ) {}

  get empty(): boolean {
    return this.connections.size === 0;
  }

  /** Returns a connection that can open another channel. A connection has at most 2,047 channels. */
  connection(): ManagedConnection {
    const connection =
      [...this.connections.keys()].find(({ channels, channelLimit }) => channels < channelLimit) ?? this.add();
    this.connections.set(connection, performance.now());
    return connection;
  }

  /** @param reserve the number of channels that must stay free for other work, if the broker limits channels */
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

  /** Opens another channel on the same connection as `sibling`. */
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
    // Defer the removal, because the connection's manager has not finished handling the disconnect.
    connection.onChange(() => connection.up || queueMicrotask(() => this.remove(connection)));
    this.connections.set(connection, performance.now());
    return connection.start();
  }

  protected remove(connection: ManagedConnection): void {
    if (this.connections.delete(connection)) void connection.close();
  }
}

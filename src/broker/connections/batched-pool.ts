import { closeChannels, openChannels, RESERVED_CHANNELS } from './channel-quota.js';
import { type Channel, LINGER_MS } from './channel.js';
import { ConnectionPool } from './connection-pool.js';
import type { ManagedConnection } from './managed-connection.js';

const SMALLEST_BATCH = 16;
const MAX_BATCHED_CONNECTIONS = 32;
// A replica needs this many channels before it can serve requests, so they may open without leaving the full reserve.
const FIRST_CHANNELS = 3;

interface Spare {
  channel: Channel;
  closableAt: number;
}

/**
 * A pool that opens channels in batches and reuses them. Another replica can use up the channel quota right after this
 * one has measured it, and the broker then closes the connection that opens the next channel. A connection therefore
 * opens its whole batch while it carries no work, and opens no more once a channel is in use.
 */
export class BatchedPool extends ConnectionPool {
  private readonly spare = new Map<ManagedConnection, Spare[]>();
  private growing?: Promise<boolean>;
  private waiting = 0;

  override async open(): Promise<Channel> {
    this.waiting++;
    try {
      for (;;) {
        const channel = this.takeSpare();
        if (channel) return channel;
        this.growing ??= this.grow().finally(() => (this.growing = undefined));
        if (!(await this.growing)) return await super.open();
      }
    } finally {
      this.waiting--;
    }
  }

  /**
   * Uses a spare channel of the sibling's connection if there is one. Otherwise it opens a channel, which is the only
   * exception to the rule that a connection in use opens no more channels.
   */
  override async openBeside(sibling: Channel): Promise<Channel> {
    const connection = this.connectionOf(sibling);
    const spare = this.takeSpareOf(connection);
    if (spare) return spare;
    try {
      const channel = await super.openBeside(sibling, this.reserve);
      // Beyond its limit, a connection has only a few channel numbers left. Do not keep those channels as spares,
      // because long-lived consumers would take them.
      if (connection.channels <= connection.channelLimit + SMALLEST_BATCH) this.reclaimLater(connection, channel);
      return channel;
    } catch (error) {
      const returned = this.takeSpareOf(connection);
      if (returned) return returned;
      throw error;
    }
  }

  /** Closes the spare channels, and returns whether it closed any. */
  shed(): boolean {
    const now = performance.now();
    const unused = [...this.spare.values()]
      .flat()
      .filter(({ channel, closableAt }) => channel.open && closableAt <= now);
    for (const { channel } of unused) channel.close();
    for (const [connection, spares] of this.spare)
      this.spare.set(
        connection,
        spares.filter(({ channel }) => channel.open),
      );
    return unused.length > 0;
  }

  protected override inUse(connection: ManagedConnection): number {
    return connection.channels - (this.spare.get(connection)?.length ?? 0);
  }

  protected override remove(connection: ManagedConnection): void {
    this.spare.delete(connection);
    super.remove(connection);
  }

  private get allInUse(): number {
    return [...this.connections.keys()].reduce((sum, connection) => sum + this.inUse(connection), 0);
  }

  private get reserve(): number {
    return this.allInUse < FIRST_CHANNELS ? 1 : RESERVED_CHANNELS;
  }

  /** Takes a spare from the oldest connection that has one, so that connections added during a peak become idle. */
  private takeSpare(): Channel | undefined {
    for (const connection of this.spare.keys()) {
      const channel = this.takeSpareOf(connection);
      if (channel) return channel;
    }
    return undefined;
  }

  private takeSpareOf(connection: ManagedConnection): Channel | undefined {
    const spares = this.spare.get(connection) ?? [];
    for (let next = spares.shift(); next; next = spares.shift()) if (next.channel.open) return next.channel;
    return undefined;
  }

  /** Opens a batch of channels on an unused connection. Returns false if no such connection is available. */
  private async grow(): Promise<boolean> {
    const { allInUse: inUse, reserve } = this;
    for (let size = Math.max(SMALLEST_BATCH, inUse, this.waiting); ;) {
      const connection = await this.unusedConnection(inUse > 0);
      if (!connection) return false;
      size = Math.max(1, Math.min(size, connection.channelLimit - reserve));
      const { channels, refusal, freed } = await this.quota.exclusively(reserve, async () => {
        const opened = await openChannels(connection, size + reserve);
        if (!opened.refusal) await closeChannels(opened.channels.splice(size));
        return opened;
      });
      if (!refusal) {
        this.addSpares(connection, channels);
        return true;
      }
      if (freed) continue;
      if (size === 1 || channels.length <= reserve) throw refusal;
      // Retry with half of the available channels, which leaves some for other replicas.
      size = Math.min(size - 1, Math.ceil((channels.length - reserve) / 2));
    }
  }

  /**
   * Returns a connection that has no channels, and adds one if necessary.
   * @param optional whether to return undefined if connecting fails, so that the pool falls back on its existing
   * connections. This is needed when the broker limits the number of connections.
   */
  private async unusedConnection(optional: boolean): Promise<ManagedConnection | undefined> {
    const unused = [...this.connections.keys()].find(({ up, channels }) => up && channels === 0);
    if (!unused && this.connections.size >= MAX_BATCHED_CONNECTIONS) return undefined;
    const connection = unused ?? this.add();
    this.connections.set(connection, performance.now());
    try {
      await connection.whenUp();
      return connection;
    } catch (error) {
      this.remove(connection);
      if (optional) return undefined;
      throw error;
    }
  }

  private reclaimLater(connection: ManagedConnection, channel: Channel): void {
    if (!this.connections.has(connection)) return;
    if (!this.spare.has(connection)) this.spare.set(connection, []);
    channel.onReleased = (): void => {
      this.spare.get(connection)?.push({ channel, closableAt: performance.now() + LINGER_MS });
    };
  }

  private addSpares(connection: ManagedConnection, channels: Channel[]): void {
    if (!this.connections.has(connection)) return;
    for (const channel of channels) this.reclaimLater(connection, channel);
    this.spare.set(
      connection,
      channels.map((channel) => ({ channel, closableAt: 0 })),
    );
  }
}

import { Injectable, type OnApplicationBootstrap, type OnApplicationShutdown } from '@nestjs/common';
import { Settings } from '../core/config/settings.js';
import { Background } from '../core/lifecycle/background.js';
import { backoffMs, Notifier, pause } from '../core/lifecycle/waiting.js';
import { Log } from '../core/logging/log.js';
import { BatchedPool } from './connections/batched-pool.js';
import { ChannelQuota } from './connections/channel-quota.js';
import type { Channel } from './connections/channel.js';
import { connectionOptions, type ConnectionOptions } from './connections/connection-options.js';
import { ConnectionPool } from './connections/connection-pool.js';
import { ManagedConnection } from './connections/managed-connection.js';
import { brokerUnavailable } from './dialect/broker-errors.js';
import type { Dialect } from './dialect/dialect.js';

const SWEEP_INTERVAL_MS = 1000;
const MAX_GROUPS = 64;
const GROUP_IDLE_MS = 2000;
const RECENT_LIMIT_MS = 3000;

/**
 * Each kind of work has its own connections, because each can fail in its own way. A broker alarm blocks only
 * connections that publish, and some calls make the broker close a whole connection.
 *
 * - `consume`: deliveries that callers lease
 * - `get`: basic.get, which closes the connection if the queue is a stream
 * - `live`: exchange subscriptions, whose volume must not delay leases
 * - `stream`: stream readers
 * - `schedule`: the scheduler election, with a short heartbeat so that an unresponsive replica is replaced quickly
 * - `topology`: callers' declarations and deletions
 * - `trial`: messages that may cause an internal error in the broker, sent one at a time
 * - `probe`: checks of whether the broker allows more channels
 */
export type Pool = 'consume' | 'get' | 'live' | 'stream' | 'schedule' | 'topology' | 'trial' | 'probe';

/** The pools that use `BatchedPool`, because callers lose leases or messages if one of their connections closes. */
const BATCHED: Pool[] = ['consume', 'get', 'live'];

/** Owns this replica's connections to the broker, and tracks whether the replica is ready. */
@Injectable()
export class Broker implements OnApplicationBootstrap, OnApplicationShutdown {
  /** The publishing connection that all targets share. Busy targets get dedicated ones from `addPublishing`. */
  readonly publishing: ManagedConnection;
  /** The connection for calls whose failure closes at most their own channel. */
  readonly control: ManagedConnection;
  readonly quota: ChannelQuota;
  /** Whether the replica is connected and every `prepareWith` task has finished. */
  ready = false;
  hasBeenReady = false;
  reconnects = -1;
  private readonly options: ConnectionOptions;
  private readonly essential: ManagedConnection[];
  private readonly pools = new Map<Pool, ConnectionPool>();
  private readonly groups = new Map<string, ConnectionPool>();
  private readonly dedicated = new Set<ManagedConnection>();
  private readonly blockedListeners: ((reason: string) => void)[] = [];
  private readonly refusalListeners: (() => void)[] = [];
  private readonly preparations: (() => Promise<void>)[] = [];
  private readonly changed = new Notifier();
  private connected = false;
  /** Incremented by `prepareAgain`, so that preparations already in progress do not mark the replica as ready. */
  private generation = 0;
  private closed = false;
  private limitHitAt = -Infinity;

  constructor(
    settings: Settings,
    private readonly log: Log,
    private readonly background: Background,
  ) {
    this.options = connectionOptions(settings);
    this.quota = new ChannelQuota(() => this.pool('probe').connection(), log);
    const essential = { ...this.options, essential: true };
    this.publishing = this.watchForLimit(new ManagedConnection('publish', essential, log));
    this.control = this.watchForLimit(new ManagedConnection('control', essential, log));
    this.watchForAlarm(this.publishing);
    this.essential = [this.publishing, this.control];
    background.every(SWEEP_INTERVAL_MS, 'close idle connections', () => this.closeIdle());
  }

  get dialect(): Dialect {
    return this.control.dialect;
  }

  /**
   * The broker's reason, while an alarm blocks publishing. The broker reports an alarm to a connection only after that
   * connection has published.
   */
  get blocked(): string | undefined {
    for (const { blocked } of this.dedicated) if (blocked !== undefined) return blocked;
    return this.publishing.blocked;
  }

  /**
   * Whether a broker limit was reached in the last few seconds. The broker closes a connection that exceeds a limit, so
   * a lost connection during that time is probably not an outage.
   */
  get recentlyHitLimit(): boolean {
    return performance.now() - this.limitHitAt < RECENT_LIMIT_MS;
  }

  onApplicationBootstrap(): void {
    for (const connection of this.essential) connection.start().onChange(() => this.onConnectionChange());
    void this.keepPrepared();
  }

  async onApplicationShutdown(): Promise<void> {
    this.closed = true;
    this.connected = false;
    this.prepareAgain();
    const all = [...this.essential, ...this.dedicated, ...this.pools.values(), ...this.groups.values()];
    await Promise.all(all.map((each) => each.close()));
  }

  /** Registers a task that runs after every connect, before the replica is ready. If it throws, all tasks run again. */
  prepareWith(task: () => Promise<void>): void {
    this.preparations.push(task);
  }

  /** Marks the replica as not ready and reruns the `prepareWith` tasks. Call it when something they set up is lost. */
  prepareAgain(): void {
    this.ready = false;
    this.generation++;
    this.changed.notify();
  }

  onBlocked(listener: (reason: string) => void): void {
    this.blockedListeners.push(listener);
  }

  /** Calls the listener when the broker refuses a connection for a pool, for example at `max-connections`. */
  onConnectionRefused(listener: () => void): void {
    this.refusalListeners.push(listener);
  }

  /** Starts a dedicated publishing connection. The caller must close it with `removePublishing`. */
  addPublishing(): ManagedConnection {
    const connection = this.newConnection('dedicated', 'dedicated');
    this.watchForAlarm(connection);
    this.dedicated.add(connection);
    return connection.start();
  }

  removePublishing(connection: ManagedConnection): void {
    this.dedicated.delete(connection);
    void connection.close();
  }

  requireConnected(): void {
    if (!this.connected) throw brokerUnavailable();
  }

  requireReady(): void {
    if (!this.ready) throw brokerUnavailable();
  }

  async whenReady(signal: AbortSignal): Promise<void> {
    await this.changed.until(() => this.ready, undefined, signal);
  }

  pool(name: Pool): ConnectionPool {
    this.requireConnected();
    const pool = this.pools.get(name) ?? this.newPool(name);
    this.pools.set(name, pool);
    return pool;
  }

  /**
   * Returns a separate pool, identified by `key`, that isolates part of a pool's work from the rest. Returns undefined
   * if there are too many such groups.
   */
  group(name: Pool, key: string): ConnectionPool | undefined {
    this.requireConnected();
    const id = `${name} ${key}`;
    if (!this.groups.has(id) && this.groups.size < MAX_GROUPS)
      this.groups.set(
        id,
        new ConnectionPool(() => this.newConnection(name, `${name} apart`), this.quota, GROUP_IDLE_MS),
      );
    const group = this.groups.get(id);
    // Add a connection now. Otherwise `closeIdle` could delete the group while its first channel waits for the quota.
    group?.connection();
    return group;
  }

  async openChannel(pool: Pool): Promise<Channel> {
    return this.pool(pool).open();
  }

  private newPool(name: Pool): ConnectionPool {
    const newConnection = (number: number): ManagedConnection =>
      this.newConnection(name, number > 1 ? `${name} ${number}` : name);
    if (!BATCHED.includes(name)) return new ConnectionPool(newConnection, this.quota);
    const pool = new BatchedPool(newConnection, this.quota);
    this.quota.onShortage(() => pool.shed());
    return pool;
  }

  /** Creates a connection that first tries the control connection's node, which is known to be reachable. */
  private newConnection(pool: Pool | 'dedicated', name: string): ManagedConnection {
    const { endpoints, heartbeatSeconds } = this.options;
    const first = this.control.endpoint;
    const options = {
      ...this.options,
      endpoints: [...endpoints.slice(first), ...endpoints.slice(0, first)],
      heartbeatSeconds: pool === 'schedule' ? 1 : heartbeatSeconds,
      quiet: pool === 'probe',
      onConnectionRefused: (): void => {
        if (pool !== 'dedicated') for (const listener of this.refusalListeners) listener();
      },
    };
    const connection = new ManagedConnection(name, options, this.log);
    // Work that is still running after the shutdown grace period can ask for a connection.
    if (this.closed) void connection.close();
    return this.watchForLimit(connection);
  }

  private watchForLimit(connection: ManagedConnection): ManagedConnection {
    connection.onChange(() => {
      if (connection.refusal?.limit !== undefined) this.limitHitAt = performance.now();
    });
    return connection;
  }

  private watchForAlarm(connection: ManagedConnection): void {
    connection.onChange(() => {
      const { blocked } = connection;
      if (blocked !== undefined) for (const listener of this.blockedListeners) listener(blocked);
    });
  }

  private closeIdle(): void {
    const now = performance.now();
    for (const pool of [...this.pools.values(), ...this.groups.values()]) pool.closeIdle(now);
    for (const [id, group] of this.groups) if (group.empty) this.groups.delete(id);
  }

  private onConnectionChange(): void {
    const connected = !this.closed && this.essential.every((connection) => connection.up);
    if (connected === this.connected) return;
    this.connected = connected;
    if (connected) this.reconnects++;
    this.prepareAgain();
  }

  private async keepPrepared(): Promise<void> {
    const { signal } = this.background;
    for (let failures = 0; await this.changed.until(() => this.connected && !this.ready, undefined, signal);) {
      const { generation } = this;
      try {
        for (const task of this.preparations) await task();
        if (generation !== this.generation) continue;
        failures = 0;
        this.ready = true;
        this.hasBeenReady = true;
        this.log.info('Connected to the broker');
        this.changed.notify();
      } catch (error) {
        if (this.connected) this.log.failure('Not ready yet', error);
        await pause(backoffMs(failures++, 50, 1000), signal);
      }
    }
  }
}

import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Settings } from '../../core/config/settings.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { connectToCluster, connectToServer, type RedisClient } from './redis-clients.js';
import { explainRedisError, isClusterRedirect } from './redis-errors.js';

const FIRST_CONNECT_MS = 3000;

/**
 * The optional Redis that replicas share. While it is unavailable, commands fail immediately and are never sent later.
 */
@Injectable()
export class RedisStore implements OnModuleInit, OnApplicationShutdown {
  private client?: RedisClient;
  private clusterConnect?: Promise<void>;
  private lastFailure?: string;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  get configured(): boolean {
    return this.settings.REDIS_URL !== undefined;
  }

  async onModuleInit(): Promise<void> {
    if (this.configured) await this.connect(connectToServer);
  }

  onApplicationShutdown(): void {
    this.client?.disconnect();
  }

  async run<T>(command: (redis: RedisClient) => Promise<T>): Promise<T> {
    try {
      const result = await this.runDetectingCluster(command);
      this.lastFailure = undefined;
      return result;
    } catch (cause) {
      const detail = `Redis (REDIS_URL), which holds the idempotency keys, ${this.recordFailure(cause)}. Try again shortly.`;
      throw new Problem('broker-unavailable', detail, { cause });
    }
  }

  /**
   * A redirect shows that the server is a cluster node. It did not run the command, so a cluster client can retry it.
   */
  private async runDetectingCluster<T>(command: (redis: RedisClient) => Promise<T>): Promise<T> {
    await this.clusterConnect;
    try {
      return await command(this.readyClient());
    } catch (error) {
      if (!isClusterRedirect(error)) throw error;
      this.clusterConnect ??= this.connect(connectToCluster);
      await this.clusterConnect;
      return command(this.readyClient());
    }
  }

  private readyClient(): RedisClient {
    if (this.client?.status !== 'ready') throw new Error('Not connected');
    return this.client;
  }

  private async connect(createClient: typeof connectToServer): Promise<void> {
    const prefix = `hopgate:${encodeURIComponent(vhostOf(this.settings))}:`;
    const client = await createClient(new URL(this.settings.REDIS_URL ?? ''), prefix);
    const attempted = new Notifier();
    client.on('error', (error) => {
      this.recordFailure(error);
      attempted.notify();
    });
    client.on('ready', () => {
      // While the server is a read-only replica, every command causes a reconnect. Do not log each one.
      if (!this.lastFailure?.includes('READONLY')) this.log.info('Connected to Redis', { cluster: client.isCluster });
      attempted.notify();
    });
    await attempted.wait(FIRST_CONNECT_MS);
    const replaced = this.client;
    this.client = client;
    // `quit` lets the old client's pending commands finish first.
    replaced?.quit().catch(() => replaced.disconnect());
  }

  /** Returns the cause of an error, and logs it at a limited rate. */
  private recordFailure(error: unknown): string {
    const cause = explainRedisError(error) ?? this.lastFailure ?? 'cannot be reached';

    this.lastFailure = cause;
    this.log.failure('Cannot use Redis', `Redis ${cause}`);
    return cause;
  }
}

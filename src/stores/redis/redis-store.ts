import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Settings } from '../../core/config/settings.js';
import { Notifier } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { connectToCluster, connectToOne, type RedisClient } from './redis-clients.js';
import { explainRedisError, isClusterRedirect } from './redis-errors.js';

const FIRST_CONNECT_MS = 3000;

/** The optional Redis that replicas share. A command fails at once while it is away, and is never sent later. */
@Injectable()
export class RedisStore implements OnModuleInit, OnApplicationShutdown {
  private client?: RedisClient;
  private asCluster?: Promise<void>;
  private trouble?: string;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {}

  get configured(): boolean {
    return this.settings.REDIS_URL !== undefined;
  }

  async onModuleInit(): Promise<void> {
    if (this.configured) await this.connect(connectToOne);
  }

  onApplicationShutdown(): void {
    this.client?.disconnect();
  }

  async run<T>(command: (redis: RedisClient) => Promise<T>): Promise<T> {
    try {
      const result = await this.runAnywhere(command);
      this.trouble = undefined;
      return result;
    } catch (cause) {
      const detail = `Redis (REDIS_URL), which holds the idempotency keys, ${this.note(cause)}. Try again shortly.`;
      throw new Problem('broker-unavailable', detail, { cause });
    }
  }

  /** A node of a cluster shows what it is by redirecting a command, which it has then not run. */
  private async runAnywhere<T>(command: (redis: RedisClient) => Promise<T>): Promise<T> {
    await this.asCluster;
    try {
      return await command(this.readyClient());
    } catch (error) {
      if (!isClusterRedirect(error)) throw error;
      this.asCluster ??= this.connect(connectToCluster);
      await this.asCluster;
      return command(this.readyClient());
    }
  }

  private readyClient(): RedisClient {
    if (this.client?.status !== 'ready') throw new Error('Not connected');
    return this.client;
  }

  private async connect(make: typeof connectToOne): Promise<void> {
    const prefix = `hopgate:${encodeURIComponent(vhostOf(this.settings))}:`;
    const client = await make(new URL(this.settings.REDIS_URL ?? ''), prefix);
    const tried = new Notifier();
    client.on('error', (error) => {
      this.note(error);
      tried.notify();
    });
    client.on('ready', () => {
      // While a replica answers, every command makes a new connection, which is no news.
      if (!this.trouble?.includes('READONLY')) this.log.info('Connected to Redis', { cluster: client.isCluster });
      tried.notify();
    });
    await tried.wait(FIRST_CONNECT_MS);
    const replaced = this.client;
    this.client = client;
    // Its commands that are under way get their answers first.
    replaced?.quit().catch(() => replaced.disconnect());
  }

  /** Gives the cause, and logs it now and then. */
  private note(error: unknown): string {
    const cause = explainRedisError(error) ?? this.trouble ?? 'cannot be reached';

    this.trouble = cause;
    this.log.failure('Cannot use Redis', `Redis ${cause}`);
    return cause;
  }
}

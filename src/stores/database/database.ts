import { existsSync } from 'node:fs';
import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import type { Kysely, PostgresPool, RawBuilder } from 'kysely';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Settings } from '../../core/config/settings.js';
import { pause } from '../../core/lifecycle/waiting.js';
import { Log, withoutLogins } from '../../core/logging/log.js';
import { messageOf, Problem } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { embeddedPool } from './embedded-pool.js';
import { migrate } from './migrate.js';
import { serverPool } from './server-pool.js';
import { kysely } from './sql.js';
import type { Tables } from './tables.js';

const START_WAIT_MS = 3000;
const CLOSE_WAIT_MS = 3000;
const LOG_AGAIN_AFTER_MS = 10_000;
const NO_SUCH_TABLE = '42P01';

/** The optional PostgreSQL: a server at `DATABASE_URL`, or an embedded one. While it is away, each use fails. */
@Injectable()
export class Database implements OnModuleInit, OnApplicationShutdown {
  readonly vhost: string;
  /** Why the last use failed, if it did. */
  trouble?: string;
  private pool?: PostgresPool;
  private opened?: Promise<Kysely<Tables>>;
  private wanted: boolean;
  private loggedAt = -Infinity;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {
    this.vhost = vhostOf(settings);
    this.wanted = this.shared || existsSync(settings.embeddedDatabase ?? '');
  }

  get configured(): boolean {
    return this.shared || this.settings.embeddedDatabase !== undefined;
  }

  /** Whether other replicas can have the same one. */
  get shared(): boolean {
    return this.settings.DATABASE_URL !== undefined;
  }

  /** False for an embedded one that nothing was ever stored in. It is then known to be empty, and need not be loaded. */
  get inUse(): boolean {
    return this.wanted;
  }

  /** A database that is away must not keep the gateway from serving, but one that is too new does. */
  async onModuleInit(): Promise<void> {
    if (!this.shared) return;
    await Promise.race([this.open(), pause(START_WAIT_MS)]).catch((error: unknown) => {
      if (error instanceof StartError) throw error;
      this.explain(error);
    });
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.race([this.pool?.end().catch(() => undefined), pause(CLOSE_WAIT_MS)]);
  }

  requireConfigured(): void {
    if (!this.configured)
      throw new Problem('not-configured', 'Schedules by API, and their runs, need PostgreSQL. Set DATABASE_URL.');
  }

  async run<T>(work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    this.requireConfigured();
    this.wanted = true;
    try {
      const result = await work(await this.open());
      if (this.trouble) this.log.info('The database answers again');
      this.trouble = undefined;
      return result;
    } catch (error) {
      throw this.explain(error);
    }
  }

  async rows<Row>(query: RawBuilder<Row>): Promise<Row[]> {
    return (await this.run((db) => query.execute(db))).rows;
  }

  private open(): Promise<Kysely<Tables>> {
    this.opened ??= this.connect().catch((error: unknown) => {
      this.opened = undefined;
      throw error;
    });
    return this.opened;
  }

  private async connect(): Promise<Kysely<Tables>> {
    const { DATABASE_URL, embeddedDatabase = '' } = this.settings;
    this.pool ??= await (DATABASE_URL === undefined ? embeddedPool(embeddedDatabase) : serverPool(DATABASE_URL));
    const { Kysely, PostgresDialect } = kysely();
    const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: this.pool }) });
    this.log.info('Opened the database', { embedded: !this.shared, migrations: await migrate(db) });
    return db;
  }

  private explain(error: unknown): Problem {
    // The database was replaced by an empty one.
    if ((error as { code?: unknown }).code === NO_SUCH_TABLE) this.opened = undefined;
    const cause = withoutLogins(messageOf(error));
    if (this.trouble === undefined || performance.now() - this.loggedAt > LOG_AGAIN_AFTER_MS) {
      if (cause !== this.trouble) this.log.warn('Cannot use the database', { cause });
      [this.trouble, this.loggedAt] = [cause, performance.now()];
    }
    const which = this.shared ? 'The database (DATABASE_URL)' : 'The embedded database';
    const detail = `${which} cannot be used just now. The gateway's log says why. Try again shortly.`;
    return new Problem('database-unavailable', error instanceof StartError ? error.message : detail, { cause: error });
  }
}

import { Injectable, type OnApplicationShutdown, type OnModuleInit } from '@nestjs/common';
import type { Kysely, PostgresPool, RawBuilder } from 'kysely';
import { existsSync } from 'node:fs';
import { vhostOf } from '../../broker/connections/connection-options.js';
import { Settings } from '../../core/config/settings.js';
import { within } from '../../core/lifecycle/waiting.js';
import { Log } from '../../core/logging/log.js';
import { Problem } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { embeddedPool } from './embedded-pool.js';
import { migrate } from './migrate.js';
import { serverPool } from './server-pool.js';
import { kysely } from './sql.js';
import type { Tables } from './tables.js';

const START_WAIT_MS = 3000;
const CLOSE_WAIT_MS = 3000;

const NO_SUCH_TABLE = '42P01';

/**
 * The optional PostgreSQL database: a server at `DATABASE_URL`, or an embedded database. While it is unavailable, every
 * query fails.
 */
@Injectable()
export class Database implements OnModuleInit, OnApplicationShutdown {
  readonly vhost: string;
  /** Whether the last query failed. */
  failing = false;
  private pool?: PostgresPool;
  private opened?: Promise<Kysely<Tables>>;
  private needed: boolean;

  constructor(
    private readonly settings: Settings,
    private readonly log: Log,
  ) {
    this.vhost = vhostOf(settings);
    this.needed = this.shared || existsSync(settings.embeddedDatabase ?? '');
  }

  get configured(): boolean {
    return this.shared || this.settings.embeddedDatabase !== undefined;
  }

  /** Whether other replicas can use the same database. */
  get shared(): boolean {
    return this.settings.DATABASE_URL !== undefined;
  }

  /**
   * False if there is no database, or if the embedded database has never been used. It is then known to be empty, and
   * does not need to be loaded.
   */
  get inUse(): boolean {
    return this.needed;
  }

  /** The gateway starts even if the database is unavailable, but not if the database's schema is too new. */
  async onModuleInit(): Promise<void> {
    if (!this.shared) return;
    await within(START_WAIT_MS, this.open()).catch((error: unknown) => {
      if (error instanceof StartError) throw error;
      this.recordFailure(error);
    });
  }

  async onApplicationShutdown(): Promise<void> {
    await within(CLOSE_WAIT_MS, this.pool?.end()).catch(this.log.onFailure('The database could not be closed'));
  }

  requireConfigured(): void {
    if (!this.configured)
      throw new Problem('not-configured', 'Stored schedules and the run history need PostgreSQL. Set DATABASE_URL.');
  }

  async run<T>(work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    this.requireConfigured();
    this.needed = true;
    try {
      const result = await work(await this.open());
      if (this.failing) this.log.info('The database is available again');
      this.failing = false;
      return result;
    } catch (error) {
      throw this.recordFailure(error);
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
    this.pool ??= await (DATABASE_URL === undefined
      ? embeddedPool(embeddedDatabase)
      : serverPool(DATABASE_URL, this.log));
    const { Kysely, PostgresDialect } = kysely();
    const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: this.pool }) });
    this.log.info('Opened the database', { embedded: !this.shared, migrations: await migrate(db) });
    return db;
  }

  private recordFailure(error: unknown): Problem {
    // A missing table means that the database was replaced by an empty one. Reopen it to run the migrations again.
    if ((error as { code?: unknown }).code === NO_SUCH_TABLE) this.opened = undefined;
    this.failing = true;
    this.log.failure('Cannot use the database', error);
    const which = this.shared ? 'The database (DATABASE_URL)' : 'The embedded database';
    const detail = `${which} is unavailable. See the gateway's log for the cause. Try again shortly.`;
    return new Problem('database-unavailable', error instanceof StartError ? error.message : detail, { cause: error });
  }
}

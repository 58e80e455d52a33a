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
import { kysely, sql, storable } from './sql.js';
import type { Tables } from './tables.js';

const START_WAIT_MS = 3000;
const CLOSE_WAIT_MS = 3000;

const NO_SUCH_TABLE = '42P01';
const SERIALIZATION_FAILURE = '40001';
const UNTRANSLATABLE_CHARACTER = '22P05';
// SQL_ASCII stores any bytes unchanged.
const FULL_ENCODINGS = ['UTF8', 'SQL_ASCII'];

const codeOf = (error: unknown): unknown => (error as { code?: unknown }).code;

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
  private encoding = 'UTF8';
  /** Set once a query has shown that the server's default isolation level is stricter than read committed. */
  private setsIsolation = false;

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

  /** The gateway starts even if the database is unavailable, but not if its URL is wrong or its schema is too new. */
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

  /** @param feature what needs the database, in the plural */
  requireConfigured(feature = 'Stored schedules and the run history'): void {
    if (!this.configured) throw new Problem('not-configured', `${feature} need PostgreSQL. Set DATABASE_URL.`);
  }

  /** @param work runs one statement, and may be called twice */
  async run<T>(work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    this.requireConfigured();
    this.needed = true;
    try {
      const result = await this.readCommitted(await this.open(), work);
      if (this.failing) this.log.info('The database is available again');
      this.failing = false;
      return result;
    } catch (error) {
      throw codeOf(error) === UNTRANSLATABLE_CHARACTER ? this.unstorable() : this.recordFailure(error);
    }
  }

  async rows<Row>(query: RawBuilder<Row>): Promise<Row[]> {
    return (await this.run((db) => query.execute(db))).rows;
  }

  /** Throws unless the database accepts writes. A standby or a read-only database still answers queries. */
  async requireWritable(): Promise<void> {
    await this.rows(sql`delete from hopgate_runs where false`);
  }

  /** Adapts descriptive text, such as the reason for a failure, so that this database can store it. */
  description(text: string): string {
    return FULL_ENCODINGS.includes(this.encoding) ? storable(text) : text.replace(/[^\t\n -~]/gu, '?');
  }

  /**
   * Every statement is written for the read committed level. That level cannot be set for a session behind a pooler,
   * and setting it for one statement takes two more round trips. It is therefore set only on a server that needs it.
   */
  private async readCommitted<T>(db: Kysely<Tables>, work: (db: Kysely<Tables>) => Promise<T>): Promise<T> {
    try {
      if (!this.setsIsolation) return await work(db);
    } catch (error) {
      if (codeOf(error) !== SERIALIZATION_FAILURE) throw error;
      this.setsIsolation = true;
    }
    return db.transaction().setIsolationLevel('read committed').execute(work);
  }

  private unstorable(): Problem {
    return new Problem(
      'invalid-request',
      `The request has a character that the database cannot store, because its encoding is ${this.encoding}. ` +
        'Leave the character out, or use a database with the encoding UTF8.',
    );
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
      ? embeddedPool(embeddedDatabase, this.log)
      : serverPool(DATABASE_URL, this.log));
    const { Kysely, PostgresDialect } = kysely();
    const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: this.pool }) });
    const { rows } = await sql<{ encoding: string }>`select current_setting('server_encoding') as encoding`.execute(db);
    const { encoding = 'UTF8' } = rows[0] ?? {};
    this.encoding = encoding;
    if (!FULL_ENCODINGS.includes(encoding))
      this.log.warn('The database cannot store every character. Use one with the encoding UTF8', { encoding });
    this.log.info('Opened the database', { embedded: !this.shared, migrations: await migrate(db) });
    return db;
  }

  private recordFailure(error: unknown): Problem {
    // A missing table means that the database was replaced by an empty one. Reopen it to run the migrations again.
    if (codeOf(error) === NO_SUCH_TABLE) this.opened = undefined;
    this.failing = true;
    this.log.failure('Cannot use the database', error);
    const which = this.shared ? 'The database (DATABASE_URL)' : 'The embedded database';
    const detail = `${which} is unavailable. See the gateway's log for the cause. Try again shortly.`;
    return new Problem('database-unavailable', error instanceof StartError ? error.message : detail, { cause: error });
  }
}

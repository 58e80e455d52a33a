import type { PostgresPool, PostgresPoolClient } from 'kysely';
import type * as Pg from 'pg';
import { isTlsFailure } from '../../core/input/certificates.js';
import type { Log } from '../../core/logging/log.js';
import { messageOf } from '../../core/problem/problem.js';
import { ServerTls } from './server-tls.js';

const OPTIONS = {
  max: 10,
  application_name: 'hopgate',
  // This also limits the wait for a free connection in the pool.
  connectionTimeoutMillis: 3000,
  query_timeout: 10_000,
  keepAlive: true,
};

// A server that has become a standby refuses writes. Another connection may reach the new primary.
const READ_ONLY = '25006';
const NO_TLS = 'The server does not support SSL connections';
// The class of errors that includes a refusal by pg_hba.conf.
const INVALID_AUTHORIZATION = '28';
const FALL_BACK_MS = 60_000;

/** Whether a connection that failed with TLS could succeed without it, or the other way round. */
function concernsTls({ code = '', message }: NodeJS.ErrnoException): boolean {
  // PgBouncer uses no specific code when it requires TLS.
  return /\bSSL\b/.test(message) || isTlsFailure(code) || code.startsWith(INVALID_AUTHORIZATION);
}

/** The pg package returns null for a time in any DateStyle but ISO. This makes the query fail instead. */
function strictTimes({ types, TypeOverrides }: typeof Pg): Pg.CustomTypesConfig {
  const { TIMESTAMPTZ } = types.builtins;
  const parse = types.getTypeParser(TIMESTAMPTZ) as (text: string) => Date | null;
  const overrides = new TypeOverrides();
  overrides.setTypeParser(TIMESTAMPTZ, (text) => {
    const time = parse(text);
    if (time === null)
      throw new Error(`The time "${text}" is not in the ISO DateStyle. Set that style for the gateway's user`);
    return time;
  });
  return overrides;
}

/** Connections to a PostgreSQL server. */
class ServerPool implements PostgresPool {
  /** One pool for each way to connect that the `sslmode` allows, in order of preference. */
  private readonly pools: Pg.Pool[];
  private fallBackUntil = 0;

  constructor(
    private readonly pg: typeof Pg,
    private readonly tls: ServerTls,
    private readonly log: Log,
  ) {
    this.pools = tls.attempts.map((usesTls) => this.createPool(usesTls));
  }

  async end(): Promise<void> {
    await Promise.all(this.pools.map((pool) => pool.end()));
  }

  async connect(): Promise<PostgresPoolClient> {
    const client = await this.acquire();
    // Kysely would return a connection to the pool after a query timeout, and the next query would wait behind the
    // stuck one.
    let broken: Error | undefined;
    const query = async (text: string, values: unknown[]): Promise<unknown> => {
      if (broken) throw broken;
      return client.query(text, values).catch((error: Error) => {
        if (!(error instanceof this.pg.DatabaseError) || error.code === READ_ONLY) broken = error;
        throw error;
      });
    };
    return { query, release: () => client.release(broken) } as PostgresPoolClient;
  }

  /** Tries the preferred way first, unless the server has refused it recently. */
  private async acquire(): Promise<Pg.PoolClient> {
    const [preferred, fallback] = this.pools as [Pg.Pool, Pg.Pool?];
    let refusal: Error | undefined;
    try {
      if (!fallback || performance.now() > this.fallBackUntil) return await this.connectWith(preferred);
    } catch (error) {
      if (!fallback || !concernsTls(error as Error)) throw error;
      refusal = messageOf(error) === NO_TLS ? undefined : (error as Error);
      this.fallBackUntil = performance.now() + FALL_BACK_MS;
    }
    return this.connectWith(fallback).catch((error: Error) => {
      this.fallBackUntil = 0;
      throw refusal ?? error;
    });
  }

  private async connectWith(pool: Pg.Pool): Promise<Pg.PoolClient> {
    try {
      return await pool.connect();
    } catch (error) {
      // The certificate files may have been renewed.
      if (pool.options.ssl) pool.options.ssl = this.tls.options();
      throw error;
    }
  }

  private createPool(usesTls: boolean): Pg.Pool {
    const { pg, tls, log } = this;
    const pool = new pg.Pool({
      ...OPTIONS,
      connectionString: tls.url,
      ssl: usesTls && tls.options(),
      sslnegotiation: usesTls && tls.isDirect ? 'direct' : 'postgres',
      types: strictTimes(pg),
      // PgBouncer refuses most startup parameters, but it tracks this setting for each client.
      // eslint-disable-next-line @typescript-eslint/no-misused-promises -- The pool awaits the result.
      onConnect: (client) => client.query('set datestyle = iso'),
    });
    const warning = tls.warningFor(usesTls);
    if (warning) pool.once('connect', () => log.warn(warning));
    // The pool reports errors of idle connections. A busy connection reports its error through the failed query, so its
    // `error` listener only prevents an uncaught exception.
    return pool
      .on('error', log.onFailure('An idle database connection was lost'))
      .on('connect', (client) => client.on('error', () => undefined));
  }
}

export async function serverPool(url: string, log: Log): Promise<PostgresPool> {
  const pg = await import('pg');
  const tls = new ServerTls(url, (connectionString) => new pg.Client({ connectionString }).host);
  return new ServerPool(pg, tls, log);
}

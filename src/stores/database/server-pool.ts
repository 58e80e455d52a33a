import type { PostgresPool, PostgresPoolClient } from 'kysely';
import type { Log } from '../../core/logging/log.js';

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

/** Connections to a PostgreSQL server. */
export async function serverPool(connectionString: string, log: Log): Promise<PostgresPool> {
  const { Pool, DatabaseError } = await import('pg');
  const pool = new Pool({ ...OPTIONS, connectionString });
  // The pool reports errors of idle connections. A busy connection reports its error through the failed query, so its
  // `error` listener only prevents an uncaught exception.
  pool
    .on('error', log.onFailure('An idle database connection was lost'))
    .on('connect', (client) => client.on('error', () => undefined));
  return {
    end: () => pool.end(),
    async connect(): Promise<PostgresPoolClient> {
      const client = await pool.connect();
      // Kysely would return a connection to the pool after a query timeout, and the next query would wait behind the
      // stuck one.
      let discard = false;
      const query = (text: string, values: unknown[]): Promise<unknown> =>
        client.query(text, values).catch((error: unknown) => {
          discard ||= !(error instanceof DatabaseError) || error.code === READ_ONLY;
          throw error;
        });
      return { query, release: () => client.release(discard) } as PostgresPoolClient;
    },
  };
}

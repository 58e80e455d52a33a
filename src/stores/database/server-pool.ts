import type { PostgresPool, PostgresPoolClient } from 'kysely';
import type { Log } from '../../core/logging/log.js';

const OPTIONS = {
  max: 10,
  application_name: 'hopgate',
  // It also bounds the wait for a free connection.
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
  // The pool reports an idle connection that breaks. A busy one fails its query, and its event only needs a listener.
  pool
    .on('error', log.onFailure('An idle database connection was lost'))
    .on('connect', (client) => client.on('error', () => undefined));
  return {
    end: () => pool.end(),
    async connect(): Promise<PostgresPoolClient> {
      const client = await pool.connect();
      // Kysely would hand back a connection whose query timed out, and the next query would wait behind that one.
      let spoilt = false;
      const query = (text: string, values: unknown[]): Promise<unknown> =>
        client.query(text, values).catch((error: unknown) => {
          spoilt ||= !(error instanceof DatabaseError) || error.code === READ_ONLY;
          throw error;
        });
      return { query, release: () => client.release(spoilt) } as PostgresPoolClient;
    },
  };
}

import type { Log } from '../../core/logging/log.js';
import { pending } from './migrate.js';
import { serverPool } from './server-pool.js';
import { kysely, sql } from './sql.js';
import type { Tables } from './tables.js';

interface Access {
  version: string;
  readOnly: boolean;
  mayCreate: boolean | null;
}

/** Tries a PostgreSQL server without migrating it, and returns a description of it. */
export async function checkDatabase(url: string, log: Log): Promise<string> {
  const { Kysely, PostgresDialect } = kysely();
  const db = new Kysely<Tables>({ dialect: new PostgresDialect({ pool: await serverPool(url, log) }) });
  try {
    const { rows } = await sql<Access>`select
      split_part(current_setting('server_version'), ' ', 1) as version,
      current_setting('transaction_read_only') = 'on' as "readOnly",
      has_schema_privilege(current_schema(), 'create') as "mayCreate"`.execute(db);
    const [{ version, readOnly, mayCreate }] = rows as [Access];
    if (readOnly) throw new Error('The database is read-only. Point DATABASE_URL at the primary');
    const { length } = await pending(db);
    if (length === 0) return `PostgreSQL ${version}, with the current schema`;
    if (!mayCreate) throw new Error('The user may not create the tables. Grant it CREATE on its schema');
    return `PostgreSQL ${version}. The gateway will migrate it when it starts`;
  } finally {
    await db.destroy();
  }
}

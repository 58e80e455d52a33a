import type { Kysely } from 'kysely';
import { quote } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { MIGRATIONS } from './migrations.js';
import { kysely, sql } from './sql.js';
import type { Tables } from './tables.js';

// This differs from the lock of Kysely's migrator, which earlier releases may have left held behind a pooler.
const LOCK_ID = 0x686f_7067;

/** Returns the names of the migrations that have not been applied. */
export async function pending(db: Kysely<Tables>): Promise<string[]> {
  const { rows } = await sql<{ begun: boolean }>`select to_regclass('hopgate_migrations') is not null as begun`.execute(
    db,
  );
  const applied = rows[0]?.begun
    ? (await sql<{ name: string }>`select name from hopgate_migrations`.execute(db)).rows
    : [];
  const unknown = applied.find(({ name }) => !Object.hasOwn(MIGRATIONS, name));
  if (unknown) {
    throw new StartError(
      `The database has a newer schema (${quote(unknown.name)}) than this release of Hopgate knows. Run the newer release.`,
    );
  }
  return Object.keys(MIGRATIONS).filter((name) => !applied.some((row) => row.name === name));
}

/**
 * Brings the schema up to date, and returns the names of the migrations that it applied. Replicas can do this at the
 * same time. Kysely's migrator is not used, because its lock belongs to the session. A pooler in transaction mode sends
 * the unlock to another session, and the lock is then never released.
 */
export async function migrate(db: Kysely<Tables>): Promise<string[]> {
  if ((await pending(db)).length === 0) return [];
  return db
    .transaction()
    .setIsolationLevel('read committed')
    .execute(async (transaction) => {
      await sql`select pg_advisory_xact_lock(${LOCK_ID}::bigint)`.execute(transaction);
      await sql`create table if not exists hopgate_migrations (
        name varchar(255) primary key, "timestamp" varchar(255) not null)`.execute(transaction);
      const names = await pending(transaction);
      for (const name of names) {
        for (const statement of MIGRATIONS[name] ?? []) await kysely().sql.raw(statement).execute(transaction);
        await sql`insert into hopgate_migrations values (${name}, ${new Date().toISOString()})`.execute(transaction);
      }
      return names;
    });
}

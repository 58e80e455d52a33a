import type { Kysely, Migration } from 'kysely';
import { quote } from '../../core/problem/problem.js';
import { StartError } from '../../core/problem/start-error.js';
import { MIGRATIONS } from './migrations.js';
import { identifier, kysely, sql } from './sql.js';
import type { Tables } from './tables.js';

const APPLIED = 'hopgate_migrations';

const asMigration = (statements: string[]): Migration => ({
  async up(db): Promise<void> {
    for (const statement of statements) await kysely().sql.raw(statement).execute(db);
  },
});

/** Brings the schema up to date. It uses one transaction and a lock, so that replicas can start at the same time. */
export async function migrate(db: Kysely<Tables>): Promise<string[]> {
  const { rows } = await sql<{ schema: string | null; begun: boolean }>`
    select current_schema() as schema, to_regclass(${APPLIED}::text) is not null as begun`.execute(db);
  const { schema, begun } = rows[0] ?? {};
  const applied = begun ? (await sql<{ name: string }>`select name from ${identifier(APPLIED)}`.execute(db)).rows : [];
  const unknown = applied.find(({ name }) => !Object.hasOwn(MIGRATIONS, name));
  if (unknown) {
    throw new StartError(
      `The database has a newer schema (${quote(unknown.name)}) than this release of Hopgate knows. Run the newer release.`,
    );
  }
  if (applied.length === Object.keys(MIGRATIONS).length) return [];
  const migrations = Object.fromEntries(Object.entries(MIGRATIONS).map(([name, text]) => [name, asMigration(text)]));
  const { Migrator } = kysely();
  const { error, results = [] } = await new Migrator({
    db,
    provider: { getMigrations: () => Promise.resolve(migrations) },
    migrationTableSchema: schema ?? undefined,
    migrationTableName: APPLIED,
    migrationLockTableName: `${APPLIED}_lock`,
  }).migrateToLatest();
  if (error) throw error as Error;
  return results.map(({ migrationName }) => migrationName);
}

import type * as Kysely from 'kysely';
import type { RawBuilder } from 'kysely';
import { lazyModule } from '../../core/input/lazy-module.js';

/** Kysely is loaded only when a replica uses a database, so never build a query at the top level of a module. */
export const kysely = lazyModule<typeof Kysely>('kysely');

/** Kysely's template tag. Values become parameters. */
export function sql<Row = unknown>(text: TemplateStringsArray, ...values: unknown[]): RawBuilder<Row> {
  return kysely().sql<Row>(text, ...values);
}

/** The name of a table or column. */
export const identifier = (name: string): RawBuilder<unknown> => kysely().sql.id(name);
export const commaSeparated = (parts: unknown[]): RawBuilder<unknown> => kysely().sql.join(parts);
/** A timestamp, in a form that both drivers (pg and PGlite) accept. */
export const time = (ms: number): RawBuilder<Date> => sql`${new Date(ms).toISOString()}::text::timestamptz`;
/** A time relative to now on the database's clock, which all replicas share. */
export const fromNow = (ms: number): RawBuilder<Date> => sql`(now() + ${ms}::float8 * interval '1 millisecond')`;
export const json = (value: unknown): RawBuilder<unknown> => sql`${JSON.stringify(value)}::text::jsonb`;
/** JSON with only ASCII characters, which a database in any encoding can store. */
export const asciiJson = (json: string): string =>
  json.replace(/[^\0-\x7f]/g, (unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`);
/** Replaces NUL characters and lone surrogates, which PostgreSQL cannot store in text. */
export const storable = (text: string): string => text.toWellFormed().replaceAll('\0', '\ufffd');

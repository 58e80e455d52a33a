import type { Background } from '../../core/lifecycle/background.js';
import type { Database } from '../../stores/database/database.js';
import { asciiJson, fromNow, sql } from '../../stores/database/sql.js';
import type { IdempotencyStore } from './idempotency-store.js';

const PRUNE_INTERVAL_MS = 10_000;
const PRUNE_BATCH_SIZE = 5000;

/** Shares records among all replicas through PostgreSQL. Locks expire, so that a dead replica cannot keep one. */
export class DatabaseIdempotencyStore implements IdempotencyStore {
  constructor(
    private readonly database: Database,
    background: Background,
  ) {
    background.every(PRUNE_INTERVAL_MS, 'prune idempotency keys', async () => {
      while (!background.signal.aborted && (await this.prune()) === PRUNE_BATCH_SIZE);
    });
  }

  async has(key: string): Promise<boolean> {
    const found = await this.database.rows(sql`
      select 1 from hopgate_idempotency where vhost = ${this.database.vhost} and key = ${key} and expires_at > now()`);
    return found.length > 0;
  }

  async lock(key: string, owner: string, lockMs: number): Promise<{ record?: string } | undefined> {
    const [row] = await this.database.rows(sql<{ record: string | null }>`
      insert into hopgate_idempotency as old (vhost, key, owner, locked_until, expires_at)
      values (${this.database.vhost}, ${key}, ${owner}, ${fromNow(lockMs)}, ${fromNow(lockMs)})
      on conflict (vhost, key) do update
      set owner = excluded.owner, locked_until = excluded.locked_until,
        record = case when old.expires_at > now() then old.record end
      where old.locked_until <= now()
      returning record`);
    return row && { record: row.record ?? undefined };
  }

  renew(key: string, owner: string, lockMs: number): Promise<unknown> {
    return this.database.rows(sql`
      update hopgate_idempotency set locked_until = ${fromNow(lockMs)}
      where vhost = ${this.database.vhost} and key = ${key} and owner = ${owner} and locked_until > now()`);
  }

  async unlock(key: string, owner: string, record: string | undefined, ttlMs: number): Promise<void> {
    const { vhost } = this.database;
    const release = sql`locked_until = case when old.owner = ${owner} then 'epoch' else old.locked_until end`;
    // The record is inserted if the row is gone, which happens if its lock expired during an outage.
    await this.database.rows(
      record === undefined
        ? sql`update hopgate_idempotency as old set ${release} where vhost = ${vhost} and key = ${key}`
        : sql`
          insert into hopgate_idempotency as old (vhost, key, record, expires_at, locked_until)
          values (${vhost}, ${key}, ${asciiJson(record)}, ${fromNow(ttlMs)}, 'epoch')
          on conflict (vhost, key) do update set ${release}, record = excluded.record, expires_at = excluded.expires_at`,
    );
  }

  private async prune(): Promise<number> {
    const deleted = await this.database.rows(sql`
      delete from hopgate_idempotency where ctid = any (array(
        select ctid from hopgate_idempotency where expires_at < now() and locked_until < now()
        limit ${PRUNE_BATCH_SIZE} for update skip locked))
      returning 1`);
    return deleted.length;
  }
}

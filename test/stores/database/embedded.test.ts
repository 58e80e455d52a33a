import { readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { embeddedPool } from '../../../dist/stores/database/embedded-pool.js';
import { scratchFolder } from '../../support/scratch.js';

const MIB = 1024 * 1024;

it('keeps the tables and the WAL small while the same rows are replaced again and again', async () => {
  const folder = join(scratchFolder(), 'database');
  const failures = [];
  const pool = await embeddedPool(folder, { onFailure: () => (error) => failures.push(error) });
  const run = async (text) => {
    const client = await pool.connect();
    return (await client.query(text, []).finally(client.release)).rows;
  };
  try {
    await run("create table churn as select n, repeat('x', 1000) as text from generate_series(1, 100) as n");
    await run('create index on churn (n)');
    // This writes about 200 MB of rows, and more of WAL.
    for (let round = 0; round < 2000; round++) await run('update churn set n = n + 1');
    const [{ bytes }] = await run("select pg_total_relation_size('churn')::int as bytes");
    const wal = readdirSync(join(folder, 'pg_wal')).map((name) => statSync(join(folder, 'pg_wal', name)).size);
    expect(failures).toEqual([]);
    expect(bytes).toBeLessThan(16 * MIB);
    expect(wal.reduce((sum, size) => sum + size)).toBeLessThan(100 * MIB);
  } finally {
    await pool.end();
  }
});

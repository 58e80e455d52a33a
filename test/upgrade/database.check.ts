import { join } from 'node:path';
import { expect, it } from 'vitest';
import { interleaved, orderedQueue, OrderLedger, sendKeyed, setControls } from '../support/ordered.js';
import { query } from '../support/postgres.js';
import { installHopgate } from '../support/releases.js';
import { range } from '../support/until.js';
import { statuses, useWorld } from '../support/world.js';

const world = useWorld({ env: false });
/** Hopgate 0.1 (commit 1eafd19) is the earliest release that has a database. */
const command = [process.execPath, join(installHopgate('1eafd19'), 'dist/main.js')];

const NEW_MIGRATIONS = ['0003-schedule-owners', '0004-queue-controls'];

it('migrates an old release’s database while an old replica runs, and fires the schedules of both', async () => {
  const DATABASE_URL = await world.plainDatabase();
  const [queue, old] = [await world.queue(), await world.start({ DATABASE_URL }, { command })];
  const arrived = await world.amqp.collect(queue);
  const save = (gateway, name) =>
    gateway.put(`/v1/schedules/${name}`, { cron: '* * * * * *', queue, message: { body: { name } } });
  const { body: saved } = await save(old, 'before');

  const current = await world.start({ DATABASE_URL });
  expect(current.logs.flatMap(({ migrations = [] }) => migrations)).toEqual(NEW_MIGRATIONS);
  expect(statuses([await save(old, 'beside'), await save(current, 'new')])).toEqual([200, 200]);
  expect((await current.get('/v1/schedules/before')).body).toMatchObject({ ...saved, nextRunAt: expect.any(String) });
  expect((await old.get('/v1/schedules/new')).body).toMatchObject({ name: 'new', message: { body: { name: 'new' } } });

  await setControls(current, await world.amqp.queue('paused'), { paused: true });
  await old.stop();
  const since = arrived.length;
  await expect
    .poll(() => new Set(arrived.slice(since).map(({ body }) => body.name)))
    .toEqual(new Set(['before', 'beside', 'new']));
});

it('migrates behind a pooler in which the old release has left its migration lock', async () => {
  const DATABASE_URL = await world.database({ settings: {} });
  // With several sessions in the pool, the old release's unlock goes to another session than its lock.
  await Promise.all(range(7).map(() => query(DATABASE_URL, 'select pg_sleep(0.5)')));
  const old = await world.start({ DATABASE_URL }, { command });
  await expect.poll(async () => (await old.get('/v1/schedules')).status).toBe(200);
  const locks =
    "select from pg_locks, pg_database as d where locktype = 'advisory' and database = d.oid and datname = current_database()";
  expect(await query(DATABASE_URL, locks)).toHaveLength(1);
  const current = await world.start({ DATABASE_URL });
  await expect.poll(() => current.logs.flatMap(({ migrations = [] }) => migrations)).toEqual(NEW_MIGRATIONS);
});

it('keeps each key in order beside an old replica, which takes the queue in turns with the new one', async () => {
  const DATABASE_URL = await world.plainDatabase();
  const [old, current] = [await world.start({ DATABASE_URL }, { command }), await world.start({ DATABASE_URL })];
  const [queue, ledger] = [await orderedQueue(world, [current]), new OrderLedger()];
  const names = interleaved('abcde', 20);
  await sendKeyed(world.amqp, queue, names);
  const [first] = await old.pull(queue, { leaseMs: 600_000 });
  expect(await current.pull(queue, { waitMs: 0 })).toEqual([]);
  await current.settle('nack', queue, first);
  // An old replica sends a retried message to the back, so no job fails here.
  await ledger.work([old, current], queue, names.length, { workers: 5, failEvery: Infinity });
  expect(ledger.faults).toEqual([]);
});

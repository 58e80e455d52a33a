import { expect, it } from 'vitest';
import { query, UNUSUAL_SETTINGS } from '../../support/postgres.js';
import { IN_A_DECADE, inMs, pathOf, runsOf, save } from '../../support/schedules.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });

async function startOn(DATABASE_URL, more) {
  const gateway = await world.start({ DATABASE_URL, ...more });
  await until(async () => (await gateway.get('/v1/schedules')).ok);
  return gateway;
}

it.each(['SQL, DMY', 'German', 'Postgres, MDY'])(
  'fires and shows schedules with the DateStyle %s',
  async (DateStyle) => {
    const gateway = await startOn(await world.plainDatabase({ settings: { ...UNUSUAL_SETTINGS, DateStyle } }));
    const [queue, at, later] = [await world.queue(), inMs(-1000), '2100-02-03T04:05:06.789Z'];
    expect((await save(gateway, 'later', { at: later, queue })).body.nextRunAt).toBe(later);
    await save(gateway, 'now', { at, queue });
    await expect.poll(runsOf(gateway, 'now')).toMatchObject([{ status: 'published', dueAt: at }]);
    expect(await world.amqp.depth(queue)).toBe(1);
  },
);

it('leaves no lock behind when it migrates through PgBouncer', async () => {
  const url = await world.database();
  await Promise.all(range(7).map(() => query(url, 'select pg_sleep(0.2)')));
  await Promise.all(range(2).map(() => startOn(url)));
  const here = 'select oid from pg_database where datname = current_database()';
  expect(await query(url, `select from pg_locks where locktype = 'advisory' and database = (${here})`)).toEqual([]);
});

it.each(['repeatable read', 'serializable'])('answers every concurrent repeat of a key under %s', async (level) => {
  const url = await world.plainDatabase({ settings: { default_transaction_isolation: level } });
  const [replicas, queue] = [await Promise.all(range(2).map(() => startOn(url))), await world.queue()];
  const repeat = (n) => replicas[n % 2].publish(queue, { body: 1 }, { 'idempotency-key': `key ${Math.floor(n / 20)}` });
  expect(statuses(await Promise.all(range(200).map(repeat)))).toEqual(Array(200).fill(200));
  expect(await world.amqp.depth(queue)).toBe(10);
});

it('names the encoding of a LATIN1 database, and keeps its history and keys working', async () => {
  const url = await world.plainDatabase({ options: "encoding 'LATIN1' locale 'C' template template0" });
  const queue = await world.amqp.queue('café €');
  const path = encodeURIComponent(queue);
  const CONFIG_FILE = scratchFile(
    'config.yaml',
    'schedules: [{name: 毎秒, cron: "* * * * * *", exchange: amq.fanout, message: {body: 1}}]',
  );
  const gateway = await world.start({ DATABASE_URL: url, CONFIG_FILE });
  await until(() => gateway.run.output.includes('A run could not be added to the history'));
  expect(gateway.logs).toContainEqual(expect.objectContaining({ level: 'warn', encoding: 'LATIN1' }));
  const refused = await save(gateway, 'price', { at: IN_A_DECADE, queue, message: { body: '5 €' } });
  expect([verdict(refused), refused.body.detail]).toEqual(['400 invalid-request', expect.stringContaining('LATIN1')]);
  expect(await gateway.metric('hopgate_database_connected')).toBe(1);

  await save(gateway, 'été', { at: inMs(0), queue });
  await gateway.settle('retry', path, await gateway.pull(path), { maxAttempts: 1, reason: 'over 5 €' });
  await expect.poll(runsOf(gateway, 'été')).toMatchObject([{ status: 'failed', detail: 'over 5 ?' }]);
  expect((await gateway.get(pathOf('été'))).body.queue).toBe(queue);

  const keyed = () => gateway.publish(path, { body: 1, messageId: '€' }, { 'idempotency-key': 'a' });
  expect([(await keyed()).body.messageId, (await keyed()).body.messageId, await world.amqp.depth(queue)]).toEqual([
    '€',
    '€',
    1,
  ]);
});

it('reports a read-only database as not connected, until it accepts writes again', async () => {
  const url = await world.plainDatabase();
  await (await startOn(url)).stop();
  const name = new URL(url).pathname.slice(1);
  const setReadOnly = (value) =>
    query(new URL('/postgres', url).href, `alter database ${name} set default_transaction_read_only = ${value}`);
  await setReadOnly(true);
  const gateway = await startOn(url);
  expect(await gateway.metric('hopgate_database_connected')).toBe(0);
  expect(gateway.run.output).toContain('read-only transaction');
  await setReadOnly(false);
  await expect.poll(() => gateway.metric('hopgate_database_connected')).toBe(1);
});

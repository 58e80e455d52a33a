import pg from 'pg';
import { expect, it } from 'vitest';
import { commandLine } from '../../support/command-line.js';
import { startRedis } from '../../support/redis.js';
import { scratchFile } from '../../support/scratch.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const check = (env) => commandLine(world)(['check'], { env: { AMQP_URL: world.url, ...env } }).ended;
const resultsOf = (run) => run.lines().map(({ check, result }) => `${check.split(' ')[0]} ${result}`);

it('passes with every service, and changes none', async () => {
  const [redis, DATABASE_URL] = [await startRedis(), await world.database()];
  world.later(redis.stop);
  const exchanges = await world.listed('exchanges');
  const run = await check({
    DATABASE_URL,
    REDIS_URL: `redis://127.0.0.1:${redis.port}`,
    MANAGEMENT_URL: world.broker.managementUrl,
    DEFINITIONS_FILE: scratchFile('definitions.json', '{"queues":[{"name":"defined"}]}'),
  });
  expect([run.code, resultsOf(run)]).toEqual([
    0,
    ['settings', 'broker', 'permissions', 'management', 'Redis', 'database'].map((name) => `${name} ok`),
  ]);
  const database = new pg.Client(DATABASE_URL);
  await database.connect();
  world.later(() => database.end());
  const { rows } = await database.query("select tablename from pg_tables where tablename like 'hopgate%'");
  expect([rows, redis.cli('dbsize'), await world.listed('queues'), await world.listed('exchanges')]).toEqual([
    [],
    '0',
    [],
    exchanges,
  ]);
});

it('names every service that fails, and no password', async () => {
  const closed = (scheme) => `${scheme}://user:a-secret@127.0.0.1:2`;
  const run = await check({
    AMQP_URL: world.broker.url(world.vhost, { login: 'guest:a-secret' }),
    DATABASE_URL: `${closed('postgres')}/hopgate`,
    REDIS_URL: closed('redis'),
    MANAGEMENT_URL: closed('http'),
  });
  expect([run.code, resultsOf(run)]).toEqual([
    1,
    ['settings ok', 'broker failed', 'management failed', 'Redis failed', 'database failed'],
  ]);
  expect(run.stdout + run.stderr).toMatch(/^(?!.*secret).*refused the user name or password/s);
});

it.each([
  [{ configure: '' }, 'lacks configure on ^hopgate\\.. '],
  [{ read: '^jobs$' }, 'lacks read on ^hopgate\\.. '],
  [{ write: '^hopgate' }, 'lacks write on amq.default. '],
  [{ write: 'amq.default' }, 'lacks write on ^hopgate\\.. '],
])('names the permission that is missing with %j', async (permissions, expected) => {
  expect(await check({ AMQP_URL: await world.user(permissions) })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(expected),
  });
});

it.each([
  [{ PORT: 'many' }, 'PORT must be'],
  [{ HOST: '0.0.0.0' }, 'ALLOW_ANONYMOUS'],
  [{ CONFIG_FILE: scratchFile('config.yaml', 'keyz: []') }, 'keyz'],
  [{ DEFINITIONS_FILE: '/no/such/file' }, 'DEFINITIONS_FILE'],
])('refuses %j, as the gateway would', async (env, expected) => {
  expect(await check(env)).toMatchObject({ code: 1, stderr: expect.stringContaining(expected) });
});

import { beforeAll, describe, expect, it } from 'vitest';
import { query } from '../../support/postgres.js';
import { startRedis } from '../../support/redis.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { statuses, unique, useWorld, verdict } from '../../support/world.js';

const CONFIG = `
keys:
  - {name: other, key: the-other-key, scopes: [admin]}
  - {name: slow, key: the-slow-key, scopes: [admin], ratePerSecond: 5}
`;
const settings = {
  API_KEY: 'the-admin-key',
  TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
  CONFIG_FILE: scratchFile('config.yaml', CONFIG),
};
const world = useWorld({ env: settings });
const replicas = {};
let redis;

beforeAll(async () => {
  redis = await startRedis({ password: 'hunter2' });
  world.later(() => redis.stop());
  replicas.memory = [world.gateway, world.gateway];
  const DATABASE_URL = await world.database();
  replicas.PostgreSQL = await Promise.all(range(2).map(() => world.start({ ...settings, DATABASE_URL })));
  replicas.Redis = await Promise.all(
    range(2).map(() => world.start({ ...settings, REDIS_URL: `redis://:hunter2@127.0.0.1:${redis.port}` })),
  );
});

const newKey = () => ({ 'idempotency-key': unique('key') });

describe.each(['memory', 'Redis', 'PostgreSQL'])('in %s', (store) => {
  it('publishes once, however many repeats arrive concurrently or later', async () => {
    const [queue, key] = [await world.queue(), newKey()];
    const repeat = (n) => replicas[store][n % 2].publish(queue, { body: 1 }, key);
    const responses = [...(await Promise.all(range(20).map(repeat))), await repeat(1)];
    expect(new Set(responses.map(({ status, text }) => status + text)).size).toBe(1);
    expect(responses.filter(({ headers }) => headers['idempotency-replayed'] === 'true')).toHaveLength(20);
    expect(await world.amqp.drain(queue)).toMatchObject([{ messageId: responses[0].body.messageId }]);
  });

  it('treats a quoted key as the same key', async () => {
    const [a, b] = replicas[store];
    const [queue, key] = [await world.queue(), unique('key')];
    await a.publish(queue, { body: 1 }, { 'idempotency-key': `${key} "a" \\` });
    const { headers } = await b.publish(queue, { body: 1 }, { 'idempotency-key': `"${key} \\"a\\" \\\\"` });
    expect([headers['idempotency-replayed'], await world.amqp.depth(queue)]).toEqual(['true', 1]);
    expect(verdict(await a.publish(queue, { body: 1 }, { 'idempotency-key': '""' }))).toBe('400 invalid-request no');
  });

  it('refuses a key that is reused for a different request, but lets a different caller use it', async () => {
    const [a, b] = replicas[store];
    const [queue, key] = [await world.queue(), newKey()];
    await a.publish(queue, { body: 1 }, key);
    expect(verdict(await b.publish(queue, { body: 2 }, key))).toBe('409 idempotency-conflict no');
    expect(verdict(await b.post(`/v1/queues/${queue}/publish/raw`, { body: 1 }, key))).toBe(
      '409 idempotency-conflict no',
    );
    await b.as('the-other-key').publish(queue, { body: 3 }, key);
    expect(await world.amqp.bodies(queue)).toEqual([1, 3]);
  });

  it('republishes only the failed messages of a repeated batch, with the same message ids', async () => {
    const [a, b] = replicas[store];
    const { exchange, queue } = await world.route();
    const full = await world.queue({ 'x-max-length': 0, 'x-overflow': 'reject-publish' });
    await world.amqp.bind(full, exchange, 'full');
    const send = [
      `/v1/exchanges/${exchange}/publish/batch`,
      { messages: [{ body: 1 }, { routingKey: 'full', body: 2 }] },
      newKey(),
    ];
    const first = (await a.post(...send)).body.results;
    await world.amqp.deleteQueue(full);
    const second = (await b.post(...send)).body.results;
    expect([statuses(first), statuses(second), second[0]]).toEqual([[200, 503], [200, 200], first[0]]);
    expect((await world.amqp.drain(queue)).map(({ messageId }) => messageId)).toEqual(
      [0, 1, 1].map((n) => second[n].messageId),
    );
  });
});

describe.each(['memory', 'Redis'])('in %s', (store) => {
  it('limits an API key and its tokens to ratePerSecond, counting each message', async () => {
    const [a, b] = replicas[store];
    const queue = await world.queue();
    const { token } = (await a.as('the-slow-key').post('/v1/tokens', { scopes: ['admin'] })).body;
    const batch = (client, count) =>
      client.post(`/v1/queues/${queue}/publish/batch`, { messages: range(count).map((body) => ({ body })) });
    const [answers, start] = [[], Date.now()];
    // One iteration is enough, unless a second passes between its two requests.
    await until(async () => {
      answers.push(...(await Promise.all([batch(a.as('the-slow-key'), 5), batch(b.as(token), 5)])).map(verdict));
      return answers.some((answer) => answer !== '200');
    });
    const passed = answers.filter((answer) => answer === '200').length;
    expect(passed).toBeLessThanOrEqual(1 + (Date.now() - start) / 1000);
    expect(new Set(answers)).toEqual(new Set(['200', '429 rate-limited no']));
    expect(await world.amqp.depth(queue)).toBe(5 * passed);
    await expect.poll(async () => (await batch(b.as('the-slow-key'), 5)).status).toBe(200);
    expect((await batch(a.as('the-slow-key'), 6)).body.detail).toContain('split it');
  });
});

it.each(['memory', 'PostgreSQL'])('forgets a key in %s after IDEMPOTENCY_TTL_MS', async (store) => {
  const DATABASE_URL = store === 'memory' ? '' : await world.database();
  const gateway = await world.start({ IDEMPOTENCY_TTL_MS: 200, DATABASE_URL });
  const [queue, key] = [await world.queue(), newKey()];
  await expect.poll(async () => (await gateway.publish(queue, { body: 1 }, key)) && world.amqp.depth(queue)).toBe(2);
});

it.each(['Redis', 'PostgreSQL'])('renews its lock in %s for as long as a publish takes', async (store) => {
  const env =
    store === 'Redis'
      ? { REDIS_URL: `redis://:hunter2@127.0.0.1:${redis.port}` }
      : { DATABASE_URL: await world.database() };
  const gateway = await world.startBehindProxy({ ...env, CONFIRM_TIMEOUT_MS: 60_000 });
  const queue = await world.queue();
  const lockedUntil = async () =>
    store === 'Redis'
      ? Math.max(
          0,
          Number(redis.cli('eval', "return redis.call('PEXPIRETIME', redis.call('KEYS', '*lock:*')[1] or '')", '0')),
        )
      : Number((await query(env.DATABASE_URL, 'select max(locked_until) from hopgate_idempotency'))[0].max);
  await gateway.publish(queue, { body: 'opens the channel' });
  gateway.proxy.holdConfirms();
  const answer = gateway.publish(queue, { body: 1 }, newKey());
  const first = await until(lockedUntil);
  await until(async () => (await lockedUntil()) > first);
  gateway.proxy.cut();
  expect(verdict(await answer)).toBe('503 broker-unavailable maybe');
});

it('while Redis is down, refuses a publish with an idempotency key and accepts other publishes', async () => {
  const [gateway] = replicas.Redis;
  const queue = await world.queue();
  await redis.stop('SIGKILL');
  const refused = await gateway.publish(queue, { body: 'keyed' }, newKey());
  expect([verdict(refused), refused.body.detail]).toEqual([
    '503 broker-unavailable no',
    expect.stringContaining('REDIS_URL'),
  ]);
  expect(
    statuses([
      await gateway.publish(queue, { body: 'plain' }),
      await gateway.as('the-slow-key').publish(queue, { body: 'limited' }),
    ]),
  ).toEqual([200, 200]);
  redis = await startRedis({ port: redis.port, password: 'hunter2' });
  await expect.poll(async () => (await gateway.publish(queue, { body: 'back' }, newKey())).status).toBe(200);
  expect(await world.amqp.bodies(queue)).toEqual(['plain', 'limited', 'back']);
  expect(gateway.run.output).not.toContain('hunter2');
});

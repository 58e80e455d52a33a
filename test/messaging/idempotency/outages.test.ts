import { describe, expect, it } from 'vitest';
import { query } from '../../support/postgres.js';
import { Proxy } from '../../support/proxy.js';
import { startRedis } from '../../support/redis.js';
import { range, until } from '../../support/until.js';
import { statuses, unique, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const KEYS = 20;

/** Each returns its setting, its URL, and a function that drops every lock, as a long outage does. */
const STORES = {
  async PostgreSQL() {
    const url = await world.plainDatabase();
    return ['DATABASE_URL', url, () => query(url, 'delete from hopgate_idempotency')];
  },
  async Redis() {
    const redis = await startRedis();
    world.later(redis.stop);
    return ['REDIS_URL', `redis://127.0.0.1:${redis.port}`, () => redis.cli('flushall')];
  },
};

/** Confirms keyed publishes while their store is unreachable, and returns with the store still unreachable. */
async function publishDuringOutage(store) {
  const [setting, direct, dropLocks] = await STORES[store]();
  const url = new URL(direct);
  const network = await Proxy.start(Number(url.port));
  world.later(() => network.close());
  url.port = network.port;
  const env = { [setting]: url.href, CONFIRM_TIMEOUT_MS: 60_000 };
  const [first, second, queue] = [await world.startBehindProxy(env), await world.start(env), await world.queue()];
  const keyed = (gateway, n) => gateway.publish(queue, { body: n }, { 'idempotency-key': `key ${n}` });
  for (const gateway of [first, second]) await until(async () => (await keyed(gateway, unique())).ok);
  await world.amqp.drain(queue);

  const confirm = first.proxy.holdConfirms();
  const publishing = Promise.all(range(KEYS).map((n) => keyed(first, n)));
  await expect.poll(() => world.amqp.depth(queue)).toBe(KEYS);
  network.refusing = true;
  network.cut();
  confirm();
  const answers = await publishing;
  expect(statuses(answers)).toEqual(Array(KEYS).fill(200));
  const expectReplayed = async (gateway) => {
    const repeat = (n) => until(() => keyed(gateway, n).then((answer) => answer.ok && answer));
    const repeats = await Promise.all(range(KEYS).map(repeat));
    expect(repeats.map(({ body }) => body)).toEqual(answers.map(({ body }) => body));
    expect(await world.amqp.depth(queue)).toBe(KEYS);
  };
  return { first, second, dropLocks, expectReplayed, restore: () => (network.refusing = false) };
}

describe.each(Object.keys(STORES))('a publish that is confirmed while %s is away', (store) => {
  it('is not published again by a repeat on another replica', async () => {
    const { first, second, restore, expectReplayed } = await publishDuringOutage(store);
    restore();
    await expectReplayed(second);
    expect(await first.metric('hopgate_idempotency_total{outcome="unsaved"}')).toBe(0);
  });

  it('is not published again if its lock did not survive', async () => {
    const { first, dropLocks, restore, expectReplayed } = await publishDuringOutage(store);
    await dropLocks();
    restore();
    await expectReplayed(first);
  });

  it('is recorded before its replica finishes a shutdown', async () => {
    const { first, second, restore, expectReplayed } = await publishDuringOutage(store);
    const stopped = first.stop();
    await until(() => first.run.output.includes('idempotency records":'));
    restore();
    await stopped;
    await expectReplayed(second);
  });
});

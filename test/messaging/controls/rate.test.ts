import { beforeAll, describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { interleaved, sendKeyed, SINGLE_ACTIVE } from '../../support/ordered.js';
import { startRedis } from '../../support/redis.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { bodiesOf, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const RATE = 20;
// One message in 1,000 s. After the first, no test runs long enough to see another.
const CRAWL = 0.001;
const QUEUES = {
  shared: { ratePerSecond: RATE },
  ordered: { ratePerSecond: RATE, orderBy: 'header.key' },
  single: { ratePerSecond: RATE },
  crawling: { ratePerSecond: CRAWL },
  empty: { ratePerSecond: 1 },
};

/** A slow machine can only make deliveries later, so this cannot fail by chance. */
function expectWithinRate(times, startedAt, rate) {
  const early = times.filter((at, index) => index + 1 > Math.max(1, rate) + (rate * (at - startedAt)) / 1000 + 0.1);
  expect(early).toEqual([]);
}

describe.each([
  ['redis', 2, async () => ({ REDIS_URL: `redis://127.0.0.1:${(await startOwnRedis()).port}` })],
  ['database', 2, async () => ({ DATABASE_URL: await world.database() })],
  ['memory', 1, () => ({})],
])('ratePerSecond, counted in %s', (store, count, envOf) => {
  const queues = Object.fromEntries(Object.keys(QUEUES).map((name) => [name, `${store}-${name}`]));
  let replicas;
  beforeAll(async () => {
    const entries = Object.entries(QUEUES).map(([name, controls]) => ({ name: queues[name], ...controls }));
    for (const [name, queue] of Object.entries(queues))
      await world.amqp.queue(queue, ['ordered', 'single'].includes(name) ? SINGLE_ACTIVE : {});
    const env = { ...(await envOf()), CONFIG_FILE: scratchFile('config.yaml', stringify({ queues: entries })) };
    replicas = await Promise.all(range(count).map(() => world.start(env)));
  });
  const replica = (n) => replicas[n % count];

  it.each(['shared', 'ordered', 'single'])(
    'holds over pulls and events on the %s queue, and starves none',
    async (name) => {
      const queue = queues[name];
      await sendKeyed(world.amqp, queue, interleaved('abcdefghij', 40));
      const [startedAt, times, shares] = [performance.now(), [], [0, 0, 0]];
      const events = await replica(1).subscribe(`/v1/queues/${queue}/events?autoAck`);
      world.later(events.close);
      // If one client took every turn, the queue would run out before the others had their share.
      const isDone = () => Math.min(...shares, events.messages.length) >= 8 && times.length >= 2 * RATE;
      const work = async (max, worker) => {
        while (!isDone()) {
          const { length } = await replica(worker).pull(queue, { max, autoAck: true, waitMs: 1000 });
          const total = (shares[worker] += length) && shares.reduce((sum, each) => sum + each) + events.messages.length;
          while (times.length < total) times.push(performance.now());
        }
      };
      await Promise.all([1, 1, 100].map(work));
      expectWithinRate(times, startedAt, RATE);
    },
  );

  it('allows one message at once at a rate below one, and makes the next pull wait instead of fail', async () => {
    await world.amqp.send(queues.crawling, 1, 2);
    expect(bodiesOf(await replica(0).pull(queues.crawling, { max: 5, waitMs: 0 }))).toEqual([1]);
    for (const waitMs of [0, 300]) expect(await replica(1).pull(queues.crawling, { waitMs })).toEqual([]);
    expect(await world.amqp.drain(queues.crawling)).toMatchObject([{ body: 2, redelivered: false }]);
  });

  it('lets no permits pile up while pulls wait on an empty queue', async () => {
    const times = [];
    const pulls = range(3).map((n) =>
      replica(n)
        .pull(queues.empty, { waitMs: 60_000 })
        .then(() => times.push(performance.now())),
    );
    expect(await replica(0).pull(queues.empty, { waitMs: 2500 })).toEqual([]);
    const startedAt = performance.now();
    await world.amqp.send(queues.empty, 1, 2, 3);
    await Promise.all(pulls);
    expectWithinRate(times, startedAt, 1);
  });
});

async function startOwnRedis() {
  const redis = await startRedis();
  world.later(() => redis.stop());
  return redis;
}

it('keeps delivering at the rate, on each replica, while Redis is away', async () => {
  const [redis, queue] = [await startOwnRedis(), await world.queue()];
  const CONFIG_FILE = scratchFile('config.yaml', stringify({ queues: [{ name: queue, ratePerSecond: RATE }] }));
  const gateway = await world.start({ CONFIG_FILE, REDIS_URL: `redis://127.0.0.1:${redis.port}` });
  await world.amqp.send(queue, ...range(100));
  const [startedAt, times] = [performance.now(), []];
  const pull = async () => {
    times.push(...(await gateway.pull(queue, { max: 100, autoAck: true })).map(() => performance.now()));
    return times.length >= 2 * RATE;
  };
  await pull();
  await redis.stop();
  await until(pull);
  expectWithinRate(times, startedAt, RATE);
});

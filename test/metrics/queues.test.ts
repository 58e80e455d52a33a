import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it } from 'vitest';
import { CachedValue } from '../../dist/metrics/cached-value.js';
import { Proxy } from '../support/proxy.js';
import { scratchFile } from '../support/scratch.js';
import { inParallel, range } from '../support/until.js';
import { QUORUM, STREAM, useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const HOUR = 3_600_000;

/** Returns a function that reads the values of one metric, by queue name. */
const byQueue = (gateway, name) => async () =>
  Object.fromEntries(
    [...(await gateway.metrics())].flatMap(([series, value]) => {
      const [, queue] = new RegExp(`^hopgate_queue_${name}\\{queue="(.*)"\\}$`).exec(series) ?? [];
      return queue === undefined ? [] : [[queue, value]];
    }),
  );

it('with the management API, reports every queue, or the deepest if there are too many, in few calls', async () => {
  const { amqp, start } = await world.ownVhost();
  const api = await Proxy.start(Number(new URL(world.broker.managementUrl).port));
  world.later(() => api.close());
  let lists = 0;
  api.onSent = (bytes) => (lists += bytes.includes('sort=messages'));
  const gateway = await start({ MANAGEMENT_URL: `http://127.0.0.1:${api.port}`, WATCH_QUEUES: 'a-watched' });
  await Promise.all([amqp.queue('a-watched'), amqp.queue('history', STREAM), amqp.queue('abandoned', QUORUM)]);
  await amqp.send('abandoned', ...range(9));
  const worker = await amqp.connection.acquire();
  await worker.basicQos({ prefetchCount: 2 });
  let taken = 0;
  await worker.basicConsume(
    { queue: 'abandoned' },
    ({ deliveryTag }) => ++taken <= 3 && worker.basicAck({ deliveryTag }),
  );
  for (const delayMs of [HOUR, HOUR, 600_000]) await gateway.publish('a-watched', { body: 1, delayMs });

  await expect
    .poll(async () => Object.fromEntries(await gateway.metrics()))
    .toMatchObject({
      'hopgate_queue_messages_ready{queue="abandoned"}': 4,
      'hopgate_queue_messages_unacked{queue="abandoned"}': 2,
      'hopgate_queue_consumers{queue="abandoned"}': 1,
      'hopgate_queue_acked_total{queue="abandoned"}': 3,
      'hopgate_queue_published_total{queue="a-watched"}': 0,
      'hopgate_queue_is_stream{queue="history"}': 1,
      hopgate_delayed_waiting: 3,
    });
  expect(Object.keys(await byQueue(gateway, 'messages_ready')()).filter((name) => name.includes('.'))).toEqual([]);

  const transient = { durable: false, exclusive: true };
  await inParallel(range(1100), 8, (n) => amqp.queue(`q${n}`, {}, transient));
  const publisher = await amqp.connection.acquire();
  for (const n of range(12)) await publisher.basicPublish({ routingKey: 'q1' }, n);
  await expect.poll(byQueue(gateway, 'published_total')).toMatchObject({ q1: 12 });
  await expect.poll(byQueue(gateway, 'messages_ready')).toMatchObject({ q1: 12 });
  await expect.poll(async () => Object.keys(await byQueue(gateway, 'messages_ready')()).length).toBeGreaterThan(970);
  const [before, started] = [lists, Date.now()];
  for (const ready of await inParallel(range(20), 4, byQueue(gateway, 'messages_ready'))) {
    expect(Object.keys(ready).length).toBeLessThanOrEqual(1000);
    expect(ready).toMatchObject({ q1: 12, abandoned: 4, 'a-watched': 0 });
  }
  expect(lists).toBeGreaterThan(0);
  expect(lists - before).toBeLessThanOrEqual(2 + 2 * Math.ceil((Date.now() - started) / 5000));
});

it('without the management API, reports declared queues on every replica after a deploy, unless they expire', async () => {
  const { amqp, start } = await world.ownVhost();
  const queues = [{ name: 'defined' }, { name: 'brief', arguments: { 'x-expires': HOUR } }];
  const DEFINITIONS_FILE = scratchFile('definitions.json', JSON.stringify({ queues }));
  const [first, second] = await Promise.all([start({ DEFINITIONS_FILE }), start()]);
  await first.put('/v1/queues/lost-its-worker', { bindings: [{ source: 'amq.fanout' }] });
  await first.put('/v1/queues/history', { type: 'stream' });
  await first.put('/v1/queues/expiring', { expiresMs: HOUR });
  await first.put('/v1/queues/deleted', {});
  await amqp.deleteQueue('deleted');
  await first.post('/v1/exchanges/amq.fanout/publish', { body: 1 });
  for (const delayMs of [HOUR, 600_000]) await first.post('/v1/exchanges/amq.fanout/publish', { body: 1, delayMs });

  const declared = { 'lost-its-worker': 1, history: 0 };
  await expect.poll(byQueue(first, 'messages_ready')).toEqual({ ...declared, defined: 0 });
  await expect.poll(byQueue(second, 'messages_ready')).toEqual(declared);
  await expect.poll(() => second.metric('hopgate_delayed_waiting')).toBe(2);

  const third = await start();
  await first.stop();
  await expect.poll(byQueue(third, 'messages_ready')).toEqual({ ...declared, defined: 0 });
  expect([await byQueue(third, 'is_stream')(), await byQueue(third, 'messages_unacked')()]).toEqual([
    { history: 1 },
    {},
  ]);
});

it('waits longer for a slow queue list when no earlier list is cached', async () => {
  const recent = new CachedValue(() => sleep(2200, 'late'), { reuseMs: 5000, maxMs: 120_000, longestWaitMs: 60_000 });
  expect(await recent.get()).toBe('late');
});

it('falls back to the declared queues while the management API is unavailable, and logs that once', async () => {
  const gateway = await world.start({ MANAGEMENT_URL: 'http://127.0.0.1:1' });
  await gateway.put('/v1/queues/declared', {});
  await expect.poll(byQueue(gateway, 'messages_ready')).toEqual({ declared: 0 });
  expect(gateway.logs.filter(({ msg }) => msg === 'Cannot list the queues for /metrics')).toHaveLength(1);
});

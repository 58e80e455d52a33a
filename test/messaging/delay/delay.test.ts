import { expect, it } from 'vitest';
import { inTime, range } from '../../support/until.js';
import { bodiesOf, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const UNDELIVERABLE = 'hopgate.delay.v1.undeliverable';
const ladder = async () => (await world.listed('queues')).filter((name) => name.startsWith('hopgate.delay.v1.'));

it('declares the delay queues on first use, and other replicas then deliver from them too', async () => {
  const first = await world.start();
  const queue = await world.queue();
  expect(await ladder()).toEqual([]);
  await first.publish(queue, { body: 1, delayMs: 1000 });
  await first.kill();
  expect(await ladder()).toHaveLength(25);
  expect(bodiesOf(await world.gateway.pull(queue, { waitMs: 60_000 }))).toEqual([1]);
});

it('never delivers early, and does not hold a short delay behind long or unroutable messages', async () => {
  const { exchange, queue } = await world.route('direct', 'bound');
  const arrived = await world.amqp.collect(queue);
  const delays = [604_800_000, 3_600_000, 3101, 1550, 700, 1, 0];
  const messages = [
    ...range(300).map(() => ({ body: 0, delayMs: 700 })),
    ...delays.map((delayMs) => ({ routingKey: 'bound', body: delayMs, delayMs })),
  ];
  const before = Date.now();
  const { results } = (await world.gateway.post(`/v1/exchanges/${exchange}/publish/batch`, { messages })).body;
  await expect.poll(() => arrived.length).toBe(5);
  expect(bodiesOf(arrived).sort((a, b) => a - b)).toEqual([0, 1, 700, 1550, 3101]);
  for (const { messageId, body: delayMs, at } of arrived) {
    const deliverAt = Date.parse(results.find((result) => result.messageId === messageId).deliverAt);
    expect(deliverAt).toBeGreaterThanOrEqual(before + delayMs);
    expect(at).toBeGreaterThanOrEqual(deliverAt);
  }
  const setAside = [];
  await expect.poll(async () => setAside.push(...(await world.amqp.drain(UNDELIVERABLE)))).toBe(300);
  expect(setAside[0].headers).toMatchObject({
    'x-hopgate-to-exchange': exchange,
    'x-hopgate-undeliverable-reason': 'unroutable',
  });
  expect(await world.gateway.metric('hopgate_delayed_due_total{outcome="undeliverable"}')).toBe(300);
  await expect.poll(() => world.amqp.depth('hopgate.delay.v1.22')).toBe(1);
});

it('delivers exactly the same message as a publish without a delay', async () => {
  const { exchange, queue } = await world.route('headers', '', { 'x-match': 'all', kind: 'a' });
  const message = {
    routingKey: 'a.b',
    messageId: 'm',
    timestamp: '2026-01-31T12:00:00Z',
    priority: 4,
    ttlMs: 60_000,
    persistent: false,
    headers: { kind: 'a', '!': 1, 'hopgate-wait-22': true },
    body: { id: 7 },
  };
  for (const delayMs of [undefined, 300])
    await world.gateway.post(`/v1/exchanges/${exchange}/publish`, { ...message, delayMs });
  await expect.poll(() => world.amqp.depth(queue)).toBe(2);
  const [direct, delayed] = await world.amqp.drain(queue);
  expect(delayed).toEqual({ ...direct, deliveryTag: 2, messageCount: 0 });
});

it('delays a raw publish, and a message in a batch that also has undelayed messages', async () => {
  const queue = await world.queue();
  const raw = await world.gateway.post(`/v1/queues/${queue}/publish/raw?delayMs=100`, 'raw', {
    'content-type': 'text/plain',
  });
  const { results } = (
    await world.gateway.post(`/v1/queues/${queue}/publish/batch`, {
      messages: [{ body: 'later', delayMs: 100 }, { body: 'now' }],
    })
  ).body;
  expect([raw.body, ...results].map(Object.keys)).toEqual([
    ['messageId', 'deliverAt'],
    ['status', 'messageId', 'deliverAt'],
    ['status', 'messageId', 'routed'],
  ]);
  await expect.poll(() => world.amqp.depth(queue)).toBe(3);
  expect((await world.amqp.bodies(queue)).sort()).toEqual(['later', 'now', 'raw']);
});

it('refuses a missing target at once, and keeps a message whose target is deleted during the delay', async () => {
  expect(verdict(await world.gateway.publish('none', { body: 1, delayMs: 5 }))).toBe('404 queue-not-found no');
  expect(verdict(await world.gateway.post('/v1/exchanges/none/publish', { body: 1, delayMs: 5 }))).toBe(
    '404 exchange-not-found no',
  );
  const last = await inTime(2000, async (delayMs) => {
    const queue = await world.queue();
    await world.gateway.publish(queue, { body: queue, delayMs });
    await world.amqp.deleteQueue(queue);
    return queue;
  });
  await expect.poll(() => world.amqp.bodies(UNDELIVERABLE)).toContain(last);
});

it('tries an exchange with one full queue only twice, since its healthy queues get a copy each time', async () => {
  const { exchange, queue } = await world.route('fanout');
  await world.amqp.bind(await world.queue({ 'x-max-length': 0, 'x-overflow': 'reject-publish' }), exchange);
  await world.gateway.post(`/v1/exchanges/${exchange}/publish`, { body: 'due', delayMs: 1 });
  await expect.poll(() => world.amqp.bodies(UNDELIVERABLE)).toEqual(['due']);
  expect(await world.amqp.bodies(queue)).toEqual(['due', 'due']);
});

it('retries a full target later, without blocking other targets', async () => {
  const [full, other] = [await world.queue({ 'x-max-length': 1, 'x-overflow': 'reject-publish' }), await world.queue()];
  const postponed = () => world.gateway.metric('hopgate_delayed_due_total{outcome="postponed"}');
  const before = await postponed();
  await world.amqp.send(full, 'blocker');
  expect(
    statuses([
      await world.gateway.publish(full, { body: 'patient', delayMs: 1 }),
      await world.gateway.publish(other, { body: 1, delayMs: 200 }),
    ]),
  ).toEqual([200, 200]);
  expect(await world.gateway.pull(other)).toHaveLength(1);
  await expect.poll(postponed).toBeGreaterThan(before + 1);
  await world.amqp.drain(full);
  expect(bodiesOf(await world.gateway.pull(full, { waitMs: 60_000 }))).toEqual(['patient']);
});

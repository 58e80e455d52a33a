import { expect, it } from 'vitest';
import { defaultDelayMs } from '../../../dist/jobs/retry/retrier.js';
import { range, until } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld();

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('retries only on the original %s queue, then uses the dead queue, and redrives from it', async (type, args) => {
  const { amqp, gateway } = world;
  const { exchange, queue: sibling } = await world.route();
  const queue = await world.queue(args);
  await amqp.bind(queue, exchange);
  const headers = { own: 1, CC: [sibling], 'x-death': [{ queue: 'hopgate.delay.v1.00', reason: 'expired', count: 1 }] };
  await amqp.publish(
    { exchange, routingKey: 'a.b', messageId: 'm', userId: 'guest', expiration: '600000', headers },
    { id: 7 },
  );
  const original = {
    exchange,
    routingKey: 'a.b',
    messageId: 'm',
    userId: 'guest',
    body: { id: 7 },
    headers: { own: 1 },
  };

  const outcomes = [];
  for (const attempt of [1, 2, 3]) {
    const pulled = await gateway.pull(queue);
    expect(pulled).toMatchObject([{ ...original, attempt, ttlMs: 600_000 }]);
    outcomes.push(
      (await gateway.settle('retry', queue, pulled, { delayMs: 100, maxAttempts: 3, reason: 'It <broke>' }))[0].outcome,
    );
  }
  expect(outcomes).toEqual(['retried', 'retried', 'dead']);
  expect([await amqp.depth(queue), await amqp.depth(sibling)]).toEqual([0, 1]);
  expect(await world.broker.api('GET', `queues/${world.vhost}/${queue}.dead`)).toMatchObject({ type, durable: true });

  const [dead] = await gateway.pull(`${queue}.dead`);
  expect(dead).toMatchObject({ ...original, dead: { reason: 'It <broke>', attempts: 3, at: expect.any(String) } });
  expect(dead).not.toHaveProperty('ttlMs');
  await gateway.settle('nack', `${queue}.dead`, dead);
  await expect.poll(() => amqp.depth(`${queue}.dead`)).toBe(1);

  expect((await gateway.post(`/v1/queues/${queue}/redrive`)).body).toEqual({ moved: 1 });
  const [revived] = await gateway.pull(queue);
  expect(revived).toMatchObject({ ...original, attempt: 1, ttlMs: 600_000 });
  expect([revived.dead, await amqp.depth(`${queue}.dead`)]).toEqual([undefined, 0]);
  expect(await gateway.metric(`hopgate_settled_total{queue="${queue}",action="retry"}`)).toBe(2);
});

it('delays a retry by one second by default, and doubles the delay with jitter up to 15 minutes', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const pulled = await world.gateway.pull(queue);
  const before = Date.now();
  await world.gateway.settle('retry', queue, pulled);
  expect(await world.gateway.pull(queue)).toMatchObject([{ attempt: 2 }]);
  expect(Date.now() - before).toBeGreaterThanOrEqual(1000);
  for (const [attempt, least, most] of [
    [1, 1000, 1250],
    [4, 8000, 10_000],
    [5000, 675_000, 900_000],
  ]) {
    const delays = range(50).map(() => defaultDelayMs(attempt));
    expect([Math.min(...delays) >= least, Math.max(...delays) <= most, new Set(delays).size > 1]).toEqual([
      true,
      true,
      true,
    ]);
  }
});

it('keeps the original message and its lease if the broker does not confirm the copy', async () => {
  const queue = await world.queue();
  await world.amqp.queue(`${queue}.dead`, { 'x-max-length': 0, 'x-overflow': 'reject-publish' });
  await world.amqp.send(queue, 1);
  const pulled = await world.gateway.pull(queue);
  expect(await world.gateway.settle('retry', queue, pulled, { maxAttempts: 1 })).toMatchObject([
    { status: 503, code: 'broker-rejected' },
  ]);
  expect(statuses(await world.gateway.settle('nack', queue, pulled))).toEqual([200]);
  expect(bodiesOf(await world.gateway.pull(queue))).toEqual([1]);
});

it('reports a retry as successful even if its channel closes before the rest of the batch finishes', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  await world.gateway.settle('retry', queue, await world.gateway.pull(queue), { delayMs: 0 });
  const [second] = await world.gateway.pull(queue);
  const events = await world.gateway.subscribe(`/v1/queues/${queue}/events`);
  await world.amqp.send(queue, 2);
  const [first] = await events.received(1);
  events.close();
  await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
  const results = await world.gateway.settle('retry', queue, [second, first], { delayMs: 0, maxAttempts: 2 });
  expect(results.map(({ outcome }) => outcome)).toEqual(['dead', 'retried']);
});

it('makes only one copy when a retry lists the same receipt twice', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const [pulled] = await world.gateway.pull(queue);
  expect(statuses(await world.gateway.settle('retry', queue, [pulled, pulled], { delayMs: 0 }))).toEqual([200, 410]);
  expect(await world.amqp.depth(queue)).toBe(1);
});

it('redrives up to max messages, moves none without a dead queue, and returns 404 for a missing queue', async () => {
  const queue = await world.queue();
  const redrive = (name, body) => world.gateway.post(`/v1/queues/${name}/redrive`, body);
  expect((await redrive(queue)).body).toEqual({ moved: 0 });
  await world.amqp.send(await world.amqp.queue(`${queue}.dead`), ...range(300));
  expect((await redrive(`${queue}.dead`)).body).toEqual({ moved: 0, detail: expect.stringContaining(`"${queue}"`) });
  expect((await redrive(queue, { max: 250 })).body).toEqual({ moved: 250 });
  expect([await world.amqp.bodies(queue), await world.amqp.depth(`${queue}.dead`)]).toEqual([range(250), 50]);
  expect(verdict(await redrive('none'))).toBe('404 queue-not-found');
});

it('loses no message if the replica is killed during a redrive', async () => {
  const { amqp } = world;
  const gateway = await world.startBehindProxy();
  const queue = await world.queue();
  const dead = await amqp.queue(`${queue}.dead`);
  await amqp.send(dead, ...range(10_000));
  gateway.proxy.bytesPerMs = 50;
  const redriving = gateway.fast(`/v1/queues/${queue}/redrive`, { max: 10_000 }).catch(() => 'killed');
  await until(async () => (await amqp.depth(queue)) > 150);
  await gateway.kill();
  expect(await redriving).toBe('killed');
  const [moved, left] = [await amqp.collect(queue), await amqp.collect(dead)];
  await expect.poll(() => new Set(bodiesOf([...moved, ...left])).size).toBe(10_000);
});

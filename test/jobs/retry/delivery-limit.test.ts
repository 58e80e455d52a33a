import { describe, expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { QUORUM, unique, useWorld, verdict } from '../../support/world.js';

const world = useWorld();

/** Pulls and nacks a message `times` times, and returns the deliveries. The test fails if a pull is empty. */
async function fail(times, queue) {
  const deliveries = [];
  while (deliveries.length < times) {
    const [delivery] = await world.gateway.pull(queue, { waitMs: 30_000 });
    expect(delivery, `delivery ${deliveries.length + 1}`).toBeDefined();
    deliveries.push(delivery);
    await world.gateway.settle('nack', queue, delivery);
  }
  return deliveries;
}

const expectNoMore = async (queue) => expect(await world.gateway.pull(queue, { waitMs: 2000 })).toEqual([]);

describe('a quorum queue with no explicit delivery limit', () => {
  it('keeps a message unchanged after any number of nacks, and can still be declared by AMQP clients', async () => {
    const [exchange, queue] = [await world.exchange(), unique()];
    await world.gateway.put(`/v1/queues/${queue}`, {
      type: 'quorum',
      bindings: [{ source: exchange, routingKey: 'a' }],
    });
    await world.amqp.queue(queue, QUORUM);
    await world.amqp.publish({ exchange, routingKey: 'a', messageId: 'm', headers: { b: 1 } }, 'kept');
    const deliveries = await fail(45, queue);
    const same = { exchange, routingKey: 'a', messageId: 'm', headers: { b: 1 }, body: 'kept', attempt: 1 };
    expect(deliveries).toMatchObject(range(45).map((n) => ({ ...same, deliveryCount: n, redelivered: n > 0 })));
    await expect.poll(() => world.amqp.depth(queue)).toBe(1);
  });

  it('keeps a message whose lease expires repeatedly on an event stream', async () => {
    const queue = await world.queue(QUORUM);
    await world.amqp.send(queue, 'kept');
    const events = await world.gateway.subscribe(`/v1/queues/${queue}/events?leaseMs=100`);
    world.later(events.close);
    expect((await events.received(23)).slice(0, 23).map(({ deliveryCount }) => deliveryCount)).toEqual(range(23));
  });

  it('keeps a message when the connection is lost repeatedly', async () => {
    const gateway = await world.startBehindProxy();
    const queue = await world.queue(QUORUM);
    await world.amqp.send(queue, 'kept');
    for (const deliveryCount of range(23)) {
      await expect.poll(() => gateway.pull(queue)).toMatchObject([{ body: 'kept', deliveryCount }]);
      gateway.proxy.cut();
    }
  });

  it('moves a message to the dead queue if republishing it would break the order of the queue', async () => {
    const queue = await world.queue({ ...QUORUM, 'x-single-active-consumer': true });
    await world.amqp.send(queue, 'failing');
    const limited = await world.broker.since('4.0');
    await fail(limited ? 19 : 23, queue);
    if (limited) await expectNoMore(queue);
    await expect.poll(() => world.gateway.pull(limited ? `${queue}.dead` : queue)).toMatchObject([{ body: 'failing' }]);
  });
});

it.each([
  ['a limit under the default', { 'x-delivery-limit': 3 }, 4],
  ['a limit over the default', { 'x-max-length': 9, 'x-delivery-limit': 25 }, 26],
])('lets the broker enforce %s', async (_, args, deliveries) => {
  const { exchange, queue: graveyard } = await world.route('fanout');
  const queue = await world.queue({ ...QUORUM, 'x-dead-letter-exchange': exchange, ...args });
  const dropping = await world.queue({ ...QUORUM, ...args });
  for (const name of [queue, dropping]) await world.amqp.send(name, 1);
  await Promise.all([queue, dropping].map((name) => fail(deliveries, name).then(() => expectNoMore(name))));
  await expect.poll(() => world.amqp.bodies(graveyard)).toEqual([1]);
});

describe.each([
  ['classic', {}, undefined],
  ['quorum', QUORUM, 0],
])('with maxAttempts, an expired lease on a %s queue', (_, args, deliveryCount) => {
  const expectDead = async (queue) =>
    expect(await world.gateway.pull(`${queue}.dead`)).toMatchObject([
      { body: 'killer', dead: { reason: 'lease expired', attempts: 2 } },
    ]);
  const hasDeadQueue = (queue) => () => world.amqp.depth(`${queue}.dead`);

  it('counts as a failed attempt for a pull', async () => {
    const queue = await world.queue(args);
    await world.amqp.publish(
      { routingKey: queue, headers: { 'x-delivery-count': 7, 'x-acquired-count': 7 } },
      'killer',
    );
    for (const attempt of [1, 2]) {
      const [delivery] = await world.gateway.pull(queue, { leaseMs: 100, maxAttempts: 2 });
      expect([delivery.attempt, delivery.deliveryCount]).toEqual([attempt, deliveryCount]);
    }
    await expect.poll(hasDeadQueue(queue)).toBe(1);
    await expectDead(queue);
    expect(await world.amqp.depth(queue)).toBe(0);
  });

  it('counts as a failed attempt for queue events', async () => {
    const queue = await world.queue(args);
    await world.amqp.send(queue, 'killer');
    const events = await world.gateway.subscribe(`/v1/queues/${queue}/events?leaseMs=100&maxAttempts=2`);
    world.later(events.close);
    await expect.poll(hasDeadQueue(queue)).toBe(1);
    await expectDead(queue);
    expect(events.messages.map(({ attempt }) => attempt)).toEqual([1, 2]);
  });
});

it('refuses maxAttempts on a queue whose name is too long to have a dead queue', async () => {
  const queue = await world.amqp.queue('n'.repeat(255));
  expect(verdict(await world.gateway.post(`/v1/queues/${queue}/pull`, { maxAttempts: 2 }))).toBe('400 invalid-request');
});

it("omits the broker's delivery counts from the copy that a retry publishes", async () => {
  const queue = await world.queue(QUORUM);
  await world.amqp.send(queue, 1);
  await fail(2, queue);
  await world.gateway.settle('retry', queue, await world.gateway.pull(queue), { delayMs: 0 });
  const [copy] = await world.amqp.drain(queue);
  expect([copy.headers['x-acquired-count'], copy.headers['x-delivery-count'] ?? 0]).toEqual([undefined, 0]);
});

import { beforeAll, describe, expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld } from '../../support/world.js';

const world = useWorld();
let replicas;
beforeAll(async () => {
  replicas = [world.gateway, await world.start({ MANAGEMENT_URL: world.broker.managementUrl })];
});

describe.each([
  ['classic', { 'x-max-length': 1000 }],
  ['quorum', { ...QUORUM, 'x-max-length': 1000 }],
])('a %s queue with a single active consumer', (_, args) => {
  async function filled(count) {
    const queue = await world.queue({ ...args, 'x-single-active-consumer': true });
    await world.amqp.send(queue, ...range(count));
    return queue;
  }
  const nobodyGetsAny = async (queue) =>
    expect(await Promise.all(replicas.map((replica) => replica.pull(queue, { waitMs: 0 })))).toEqual([[], []]);

  it('serves one worker until it settles, and keeps the order after a nack or an expired lease', async () => {
    const [first, second] = replicas;
    const queue = await filled(3);
    const held = await first.pull(queue, { leaseMs: 600_000 });
    await nobodyGetsAny(queue);
    const waiting = second.pull(queue, { leaseMs: 100, waitMs: 60_000 });
    await first.settle('nack', queue, held);
    expect(bodiesOf(await waiting)).toEqual([0]);
    const again = await first.pull(queue);
    await second.settle('ack', queue, again);
    expect([...again, ...(await second.pull(queue))]).toMatchObject([{ body: 0 }, { body: 1 }]);
  });

  it('keeps a message first through an expired lease and a retry, and counts its attempts on every replica', async () => {
    const [first, second] = replicas;
    const queue = await filled(2);
    await first.pull(queue, { leaseMs: 200, maxAttempts: 5 });
    const again = await second.pull(queue, { leaseMs: 600_000 });
    expect(again).toMatchObject([{ body: 0, attempt: 2 }]);
    const retriedAt = performance.now();
    await first.settle('retry', queue, again, { delayMs: 300 });
    const last = await first.pull(queue);
    expect([last, performance.now() - retriedAt >= 299]).toMatchObject([[{ body: 0, attempt: 3 }], true]);
    expect(await second.settle('retry', queue, last, { maxAttempts: 3 })).toMatchObject([{ outcome: 'dead' }]);
    expect(await second.pull(queue)).toMatchObject([{ body: 1, attempt: 1 }]);
    expect(await world.amqp.bodies(`${queue}.dead`)).toEqual([0]);
  });

  it('redelivers a nacked message before the next one on an event stream', async () => {
    const queue = await filled(2);
    const events = await world.gateway.subscribe(`/v1/queues/${queue}/events?prefetch=1`);
    world.later(events.close);
    await world.gateway.settle('nack', queue, (await events.received(1))[0]);
    await world.gateway.settle('ack', queue, (await events.received(2))[1]);
    expect(bodiesOf(await events.received(3))).toEqual([0, 0, 1]);
  });

  it('serves no other worker until the last message of a batch is settled', async () => {
    const [first, second] = replicas;
    const queue = await filled(6);
    const batch = await first.pull(queue, { max: 3, leaseMs: 600_000 });
    expect(bodiesOf(batch)).toEqual([0, 1, 2]);
    const results = [...(await first.settle('ack', queue, batch[0])), ...(await first.settle('nack', queue, batch[2]))];
    await nobodyGetsAny(queue);
    expect(statuses([...results, ...(await first.settle('ack', queue, batch[1]))])).toEqual([200, 200, 200]);
    expect(bodiesOf(await second.pull(queue))).toEqual([2]);
  });

  it('keeps every ack of a large batch in which one message is requeued', async () => {
    const queue = await filled(200);
    const [first, ...rest] = await world.gateway.pull(queue, { max: 200 });
    await world.gateway.settle('nack', queue, first);
    expect(statuses(await world.gateway.settle('ack', queue, rest))).toEqual(Array(199).fill(200));
    expect(bodiesOf(await world.gateway.pull(queue, { max: 200 }))).toEqual([0]);
  });

  it('serves no other worker or AMQP consumer while a closed event stream still has leases', async () => {
    const queue = await filled(3);
    const events = await world.gateway.subscribe(`/v1/queues/${queue}/events?prefetch=1&leaseMs=600000`);
    const held = await events.received(1);
    events.close();
    await expect.poll(() => world.gateway.metric('hopgate_sse_clients{kind="queue"}')).toBe(0);
    const standby = await world.amqp.collect(queue);
    await nobodyGetsAny(queue);
    expect(standby).toEqual([]);
    await world.gateway.settle('ack', queue, held);
    await expect.poll(() => bodiesOf(standby)).toEqual([1, 2]);
  });

  it.each([1, 4])(
    'delivers in order to many workers that pull %i at a time on several replicas, during publishing',
    async (max) => {
      const queue = await filled(20);
      const [finished, failedOnce, overlaps] = [[], new Set(), []];
      let holders = 0;
      const work = async (worker) => {
        const replica = replicas[worker % 2];
        while (finished.length < 60) {
          const batch = await replica.pull(queue, { max, waitMs: 300 });
          if (batch.length === 0) continue;
          if (++holders > 1) overlaps.push(bodiesOf(batch));
          const failing = batch.findIndex(
            ({ body }) => body % 7 === 3 && !failedOnce.has(body) && failedOnce.add(body),
          );
          const done = failing < 0 ? batch : batch.slice(0, failing);
          finished.push(...bodiesOf(done));
          const steps = [
            ...done.map((each) => ['ack', each]),
            ...(failing < 0 ? [] : [['nack', batch.slice(failing)]]),
          ];
          for (const [n, [action, deliveries]] of steps.entries()) {
            if (n === steps.length - 1) holders--;
            await replica.settle(action, queue, deliveries);
          }
        }
      };
      const workers = Promise.all(range(5).map(work));
      await until(() => finished.length >= 15);
      for (const n of range(40)) await world.amqp.send(queue, 20 + n);
      await workers;
      expect([finished, overlaps]).toEqual([range(60), []]);
    },
  );
});

it('moves a retried message to the dead queue if its requeue would exceed the delivery limit', async () => {
  const queue = await world.queue({ ...QUORUM, 'x-single-active-consumer': true, 'x-delivery-limit': 1 });
  await world.amqp.send(queue, 'failing');
  const retry = async () =>
    (await world.gateway.settle('retry', queue, await world.gateway.pull(queue), { delayMs: 0 }))[0];
  expect([await retry(), await retry()]).toMatchObject([{ outcome: 'retried' }, { outcome: 'dead' }]);
  expect(await world.amqp.bodies(`${queue}.dead`)).toEqual(['failing']);
});

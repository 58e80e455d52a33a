import { expect, it } from 'vitest';
import { inParallel, range, until } from '../../support/until.js';
import { bodiesOf, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });

it("refuses only requests that would exceed a user's max-channels, when two replicas reach it together", async () => {
  const { amqp } = world;
  const AMQP_URL = await world.user({}, { 'max-channels': 80 });
  const replicas = await Promise.all(range(2).map(() => world.start({ AMQP_URL })));
  const [held, busy] = [await world.queue(), await world.queue()];
  await amqp.send(held, 0, 1);
  const leases = [];
  for (const replica of replicas) {
    leases.push(await replica.pull(held, { leaseMs: 600_000 }));
    await replica.publish(busy, { body: 'before' });
    await replica.pull(busy, { autoAck: true });
  }

  const queuePath = `/v1/queues/${busy}/events?autoAck=true`;
  // Each subscription gets its own exchange, because subscriptions to the same exchange share a channel.
  const pathOf = async (n) => (n % 8 < 6 ? queuePath : `/v1/exchanges/${await world.exchange()}/events?routingKey=a`);
  const paths = await inParallel(range(160), 4, pathOf);
  const streams = await Promise.all(paths.map((path, n) => replicas[n % 2].events(path)));
  await until(() => streams.every(({ events }) => events.length > 0));
  const refusals = streams.filter(({ names }) => names[0] === 'closed').map(({ events }) => events[0].data);
  expect(refusals.length).toBeGreaterThan(80);
  expect(refusals.length).toBeLessThan(140);
  expect(refusals.filter(({ status, detail }) => status !== 429 || !detail.includes('max-channels'))).toEqual([]);

  for (const [n, replica] of replicas.entries()) {
    expect((await replica.publish(held, { body: 'after' })).status).toBe(200);
    expect(statuses(await replica.settle('ack', held, leases[1 - n]))).toEqual([200]);
  }
  expect(await amqp.bodies(held)).toEqual(['after', 'after']);
  for (const stream of streams) stream.close();
  await until(async () => await (await replicas[0].events(queuePath)).next('ready').catch(() => false));
});

it('subscribes many clients to one exchange when max-channels leaves few channels for the bindings', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({}, { 'max-channels': 24 }) });
  const exchange = await world.exchange();
  const users = await Promise.all(
    range(200).map((n) => gateway.subscribe(`/v1/exchanges/${exchange}/events?routingKey=${n}`)),
  );
  await world.amqp.publish({ exchange, routingKey: '199' }, 'last');
  expect(await users.at(-1).received(1)).toMatchObject([{ body: 'last' }]);
});

it('keeps serving on its existing connections after max-connections is reached', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({}, { 'max-connections': 3 }) });
  const queue = await world.queue();
  await Promise.all(range(40).map(() => gateway.subscribe(`/v1/queues/${queue}/events`)));
  const { detail } = await (await gateway.events(`/v1/exchanges/${await world.exchange()}/events`)).closedWith();
  expect(detail).toContain('max-connections');
  expect((await gateway.publish(queue, { body: 1 })).status).toBe(200);
});

it('becomes ready when max-queues is reached, names the limit in errors, and recovers when it is raised', async () => {
  const { vhost, amqp, start, queues } = await world.ownVhost();
  const limit = (value) => world.broker.api('PUT', `vhost-limits/${vhost}/max-queues`, { value });
  const first = await start();
  await amqp.send(await amqp.queue('jobs'), 0, 1);
  await limit(3);
  const late = await start();
  const namesLimit = ({ status, body }) => [status, body.detail.includes('max-queues')];
  expect(namesLimit(await late.put(`/v1/queues/${'n'.repeat(255)}`))).toEqual([429, true]);
  expect(namesLimit(await late.post('/v1/queues/jobs/request', { body: 1 }))).toEqual([429, true]);
  expect((await (await late.events('/v1/exchanges/amq.topic/events')).closedWith()).detail).toContain('max-queues');

  const [own, forwarded] = await late.pull('jobs', { max: 2, leaseMs: 600_000 });
  expect(statuses(await late.settle('ack', 'jobs', own))).toEqual([200]);
  expect(await first.settle('ack', 'jobs', forwarded)).toMatchObject([
    { status: 503, detail: expect.stringContaining('max-queues') },
  ]);
  await limit(20);
  await expect.poll(async () => statuses(await first.settle('ack', 'jobs', forwarded))).toEqual([200]);

  const delayed = await first.publish('jobs', { body: 'later', delayMs: 1 });
  expect([verdict(delayed), namesLimit(delayed)]).toEqual(['429 overloaded no', [429, true]]);
  expect((await queues()).filter((name) => !/^hopgate\.(replica|reply)\./.test(name))).toEqual(['jobs']);
  // The limit allows the test's queue, two queues for each replica, the delay ladder and its canary queue.
  await limit(1 + 4 + 25 + 1);
  await expect.poll(async () => (await first.publish('jobs', { body: 'later', delayMs: 1 })).status).toBe(200);
  expect(bodiesOf(await late.pull('jobs'))).toEqual(['later']);

  // Recreating one missing queue needs capacity for only that queue.
  await expect.poll(queues).toContain('hopgate.delay.canary');
  expect(await queues()).not.toContain('hopgate.delay.soon.v1');
  await amqp.deleteQueue('hopgate.delay.v1.undeliverable');
  await expect.poll(queues).toContain('hopgate.delay.v1.undeliverable');
});

import { expect, it } from 'vitest';
import { range, until } from '../support/until.js';
import { statuses, useWorld, verdict } from '../support/world.js';

const world = useWorld();

it('on Ctrl-C refuses new work, ends polls and streams, and exits when its leases are settled', async () => {
  const { amqp } = world;
  const gateway = await world.start({ SHUTDOWN_GRACE_MS: 80_000 });
  const [work, empty] = [await world.queue(), await world.queue()];
  await amqp.send(work, 1, 2);
  const [own, forwarded] = await gateway.pull(work, { max: 2, leaseMs: 120_000 });
  const streams = await Promise.all(range(10).map(() => gateway.subscribe(`/v1/queues/${empty}/events`)));
  const poll = gateway.pull(empty, { waitMs: 60_000 });
  await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(1);

  const exited = gateway.stop();
  expect(await poll).toEqual([]);
  for (const stream of streams) expect(await stream.closedWith()).toMatchObject({ code: 'shutting-down' });
  expect(new Set(streams.map(({ retry }) => retry)).size).toBeGreaterThan(5);
  expect(verdict(await gateway.get('/readyz'))).toBe('503 shutting-down');
  expect(verdict(await gateway.publish(work, { body: 3 }))).toBe('503 shutting-down no');
  expect(verdict(await gateway.post(`/v1/queues/${work}/pull`))).toBe('503 shutting-down');
  expect(await (await gateway.events(`/v1/queues/${work}/events`)).closedWith()).toMatchObject({
    code: 'shutting-down',
  });

  expect(
    statuses([...(await gateway.settle('ack', work, own)), ...(await world.gateway.settle('ack', work, forwarded))]),
  ).toEqual([200, 200]);
  expect(await exited).toBe(0);
  expect(gateway.run.output).not.toContain('SHUTDOWN_GRACE_MS is over');
  expect(await amqp.depth(work)).toBe(0);
});

it('waits for an outstanding confirm before it exits', async () => {
  const gateway = await world.startBehindProxy();
  const queue = await world.queue();
  gateway.proxy.silence();
  const publishing = gateway.fast(`/v1/queues/${queue}/publish`, { body: 1 });
  await expect.poll(() => gateway.metric('hopgate_publishes_in_flight')).toBe(1);
  const exited = gateway.stop();
  await until(async () => !(await gateway.isReady()));
  gateway.proxy.restore();
  expect([(await publishing).status, await exited, await world.amqp.depth(queue)]).toEqual([200, 0, 1]);
});

it('exits with 0 when the grace period ends, and the broker requeues its leased messages', async () => {
  const gateway = await world.start({ SHUTDOWN_GRACE_MS: 200 });
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  await gateway.pull(queue, { leaseMs: 600_000 });
  expect(await gateway.stop()).toBe(0);
  expect(await world.gateway.pull(queue)).toMatchObject([{ body: 1, redelivered: true }]);
});

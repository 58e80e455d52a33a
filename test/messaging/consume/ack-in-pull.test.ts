import { expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: { MAX_LEASES: 3, MAX_LEASE_MS: 600_000 } });
const receiptsOf = (deliveries) => deliveries.map(({ receipt }) => receipt);
const pullAfter = (gateway, queue, done, more) =>
  gateway.post(`/v1/queues/${queue}/pull`, { ack: receiptsOf(done), ...more });

it('acks receipts of any replica, even if the pull is empty, and returns the same results as /ack', async () => {
  const { amqp } = world;
  const replicas = [await world.start(), await world.start()];
  const queue = await world.queue();
  await amqp.send(queue, 0, 1, 2);
  const held = [...(await replicas[0].pull(queue)), ...(await replicas[1].pull(queue))];
  const first = await pullAfter(replicas[0], queue, [...held, { receipt: 'unknown' }]);
  expect(first).toMatchObject({ status: 200, body: { messages: [{ body: 2 }] } });
  expect(first.body.acked).toEqual([
    ...receiptsOf(held).map((receipt) => ({ status: 200, receipt })),
    ...(await replicas[0].settle('ack', queue, { receipt: 'unknown' })),
  ]);
  const last = await pullAfter(replicas[0], queue, first.body.messages, { waitMs: 0 });
  expect(last.body).toMatchObject({ messages: [], acked: [{ status: 200 }] });
  expect((await pullAfter(replicas[0], queue, [], { waitMs: 0 })).body).toEqual({ messages: [], acked: [] });
  await Promise.all(replicas.map((replica) => replica.kill()));
  await amqp.send(queue, 'the only one');
  expect(await amqp.bodies(queue)).toEqual(['the only one']);
});

it('acks before it waits, which frees capacity under MAX_LEASES', async () => {
  const { amqp, gateway } = world;
  const queue = await world.queue();
  await amqp.send(queue, ...range(3));
  const waiting = pullAfter(gateway, queue, await gateway.pull(queue, { max: 3 }), { waitMs: 60_000, autoAck: false });
  await expect.poll(() => gateway.metric(`hopgate_settled_total{queue="${queue}",action="ack"}`)).toBe(3);
  await amqp.send(queue, 'late');
  const { messages, acked } = (await waiting).body;
  expect([bodiesOf(messages), statuses(acked)]).toEqual([['late'], [200, 200, 200]]);
  await gateway.settle('ack', queue, messages);
});

it('acks nothing if the request is invalid', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const held = await world.gateway.pull(queue);
  const refused = await pullAfter(world.gateway, queue, held, { leaseMs: 600_001 });
  expect([verdict(refused), refused.body.acked]).toEqual(['400 invalid-request', undefined]);
  expect(statuses(await world.gateway.settle('ack', queue, held))).toEqual([200]);
});

it('acks on a draining replica, which reports the acks in its 503 and can then exit', async () => {
  const gateway = await world.start({ SHUTDOWN_GRACE_MS: 600_000 });
  const queue = await world.queue();
  await world.amqp.send(queue, 'done', 'next');
  const held = await gateway.pull(queue, { leaseMs: 600_000 });
  const exited = gateway.stop();
  await expect.poll(() => gateway.isReady()).toBe(false);
  const refused = await pullAfter(gateway, queue, held);
  expect([verdict(refused), statuses(refused.body.acked)]).toEqual(['503 shutting-down', [200]]);
  expect([await exited, await world.amqp.bodies(queue)]).toEqual([0, ['next']]);
});

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('acks first on an ordered %s queue, so that the same pull gets the next message', async (_, args) => {
  const queue = await world.queue({ ...args, 'x-single-active-consumer': true });
  await world.amqp.send(queue, ...range(10));
  let held = [];
  for (const n of range(10)) {
    held = (await pullAfter(world.gateway, queue, held, { waitMs: 0 })).body.messages;
    expect(bodiesOf(held)).toEqual([n]);
  }
  await world.gateway.settle('ack', queue, held);
});

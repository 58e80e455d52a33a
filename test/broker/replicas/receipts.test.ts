import { beforeAll, expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { statuses, useWorld } from '../../support/world.js';

const world = useWorld();
let other;
beforeAll(async () => void (other = await world.start()));

it('extends, acks, nacks, rejects and retries a receipt on any replica', async () => {
  const { amqp, gateway } = world;
  const dead = await world.queue();
  const queue = await world.queue({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': dead });
  await amqp.send(queue, 'ack', 'nack', 'reject', 'retry');
  const [ack, nack, reject, retry] = await gateway.pull(queue, { max: 4 });
  const [extended] = await other.settle('extend', queue, ack, { leaseMs: 600_000 });
  expect(Date.parse(extended.leaseExpiresAt)).toBeGreaterThan(Date.parse(ack.leaseExpiresAt));
  for (const [action, delivery] of Object.entries({ ack, nack, reject })) {
    expect(await other.settle(action, queue, delivery)).toEqual([{ status: 200, receipt: delivery.receipt }]);
  }
  expect(await other.settle('retry', queue, retry, { delayMs: 0 })).toMatchObject([
    { status: 200, outcome: 'retried' },
  ]);
  await expect.poll(() => amqp.depth(dead)).toBe(1);
  expect([await amqp.bodies(queue), await amqp.bodies(dead)]).toEqual([['nack', 'retry'], ['reject']]);
  expect(await gateway.metric(`hopgate_leases{queue="${queue}"}`)).toBe(0);
});

it('returns results in order for receipts from several replicas, and settles nothing for invalid ones', async () => {
  const { amqp, gateway } = world;
  const [queue, elsewhere] = [await world.queue(), await world.queue()];
  await amqp.send(queue, ...range(3));
  await amqp.send(elsewhere, 'foreign');
  const [[here], [there, kept], [foreign]] = [
    await gateway.pull(queue),
    await other.pull(queue, { max: 2 }),
    await other.pull(elsewhere),
  ];
  const forged = [
    `${there.receipt.slice(0, 13)}${'A'.repeat(24)}`,
    `${'A'.repeat(12)}${there.receipt.slice(12)}`,
    'nonsense',
    '',
  ];
  const receipts = [...forged, foreign.receipt, there.receipt, here.receipt, there.receipt, here.receipt];
  const { status, body } = await gateway.post(`/v1/queues/${queue}/ack`, { receipts });
  expect([status, ...statuses(body.results)]).toEqual([207, 410, 410, 410, 410, 410, 200, 200, 410, 410]);
  expect(body.results.map(({ receipt }) => receipt)).toEqual(receipts);
  expect(
    statuses([...(await gateway.settle('ack', queue, kept)), ...(await gateway.settle('ack', elsewhere, foreign))]),
  ).toEqual([200, 200]);
});

it('lets only one of two replicas settle the same receipt', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, ...range(200));
  const leased = await other.pull(queue, { max: 200 });
  const [a, b] = await Promise.all([world.gateway.settle('ack', queue, leased), other.settle('nack', queue, leased)]);
  expect(range(200).map((n) => a[n].status + b[n].status)).toEqual(Array(200).fill(610));
});

it('returns lease-lost for a receipt from a replica that died, and redelivers the message', async () => {
  const queue = await world.queue();
  const doomed = await world.start();
  await world.amqp.send(queue, 1);
  const leased = await doomed.pull(queue);
  // The replica is frozen first, so the forwarded settlement is already in its queue when it dies.
  doomed.run.child.kill('SIGSTOP');
  const settling = other.settle('ack', queue, leased);
  await other.get('/readyz');
  await doomed.kill();
  expect(await settling).toMatchObject([{ status: 410, code: 'lease-lost' }]);
  expect(await other.settle('ack', queue, leased)).toMatchObject([{ code: 'lease-lost' }]);
  expect(await other.pull(queue)).toMatchObject([{ body: 1, redelivered: true }]);
});

it('returns lease-lost for a receipt from before a reconnect, even if its delivery tag is reused', async () => {
  const queue = await world.queue();
  const gateway = await world.startBehindProxy();
  await world.amqp.send(queue, 1);
  const before = await gateway.pull(queue);
  gateway.proxy.cut();
  await expect.poll(() => gateway.metric('hopgate_broker_reconnects_total')).toBe(1);
  await gateway.ready();
  const after = await gateway.pull(queue);
  expect(
    statuses([...(await gateway.settle('ack', queue, before)), ...(await other.settle('ack', queue, before))]),
  ).toEqual([410, 410]);
  expect(statuses(await other.settle('ack', queue, after))).toEqual([200]);
});

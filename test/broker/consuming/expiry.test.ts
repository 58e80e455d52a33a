import { expect, it } from 'vitest';
import { until } from '../../support/until.js';
import { QUORUM, statuses, useWorld } from '../../support/world.js';

const world = useWorld();
const EXPIRES_MS = 8000;

it('keeps a queue from expiring, by argument or by policy, while it is polled or has leases', async () => {
  const { amqp, gateway, broker, vhost } = world;
  const expires = { 'x-expires': EXPIRES_MS };
  await broker.api('PUT', `policies/${vhost}/idle`, { pattern: '^policy', definition: { expires: EXPIRES_MS } });
  const kinds = [
    ['classic', expires],
    ['quorum', { ...QUORUM, ...expires }],
    ['policy-classic', {}],
    ['policy-quorum', QUORUM],
  ];
  let over = false;
  const polling = kinds.map(async ([name, args]) => {
    const queue = await amqp.queue(`${name}-polled`, args);
    await until(async () => (await gateway.pull(queue, { waitMs: 0 })) && over, 'the end', 150_000);
  });
  const leases = await Promise.all(
    kinds.map(async ([name, args]) => {
      await amqp.send(await amqp.queue(name, args), 'leased', 'waiting');
      return gateway.pull(name, { leaseMs: 120_000 });
    }),
  );
  // An unused queue shows when the other queues would have expired. The test waits for two in a row, because each
  // quorum queue has its own timer.
  for (const witness of ['unused', 'unused-again']) {
    await amqp.queue(witness, { ...QUORUM, ...expires });
    await until(async () => !(await world.listed('queues')).includes(witness));
  }
  over = true;
  await Promise.all(polling);
  const finish = async ([name], n) => [statuses(await gateway.settle('ack', name, leases[n])), await amqp.bodies(name)];
  expect(await Promise.all(kinds.map(finish))).toEqual(Array(4).fill([[200], ['waiting']]));
  await until(async () => !(await world.listed('queues')).includes('classic'), 'a queue to expire once it is unused');
});

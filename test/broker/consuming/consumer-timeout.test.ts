import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, useWorld } from '../../support/world.js';

const TIMEOUT_MS = 4000;
// Before RabbitMQ 4.3, a channel checks its deliveries for timeouts only once a minute by default.
const environment = { RABBITMQ_SERVER_START_ARGS: '-rabbit channel_tick_interval 100' };
const world = useWorld({ ownBroker: { config: [`consumer_timeout = ${TIMEOUT_MS}`], environment } });

/** Takes a new delivery, and waits until the broker enforces its consumer timeout on it. */
async function timeoutPasses() {
  const queue = await world.queue(QUORUM);
  await world.amqp.send(queue, 'witness');
  const channel = await world.amqp.connection.acquire();
  await channel.basicGet({ queue });
  await until(async () => (await world.amqp.depth(queue)) === 1);
}

it('returns 200 only for a lease that the broker still honours, for pulls and for events', async () => {
  const { amqp, gateway } = world;
  const own = { ...QUORUM, 'x-consumer-timeout': TIMEOUT_MS / 2 };
  const [pulled, streamed] = [await world.queue(own), await world.queue(own)];
  for (const queue of [pulled, streamed]) await amqp.send(queue, 1);
  const events = await gateway.subscribe(`/v1/queues/${streamed}/events?leaseMs=600000`);
  const leases = [await gateway.pull(pulled, { leaseMs: 600_000 }), [...(await events.received(1))]];
  await timeoutPasses();
  const overrides = await world.broker.since('4.3');
  for (const [n, queue] of [pulled, streamed].entries()) {
    const results = [
      ...(await gateway.settle('extend', queue, leases[n], { leaseMs: 600_000 })),
      ...(await gateway.settle('ack', queue, leases[n])),
    ];
    expect(statuses(results)).toEqual(overrides ? [200, 200] : [410, 410]);
  }
  const again = await gateway.pull(pulled, { waitMs: overrides ? 0 : 20_000, leaseMs: 600_000 });
  await events.received(overrides ? 1 : 2);
  events.close();
  expect([again.length, events.messages.length > 1]).toEqual([overrides ? 0 : 1, !overrides]);
  // After the gateway has seen the broker's timeout, it grants no lease that is longer than that timeout.
  for (const { leaseExpiresAt } of again) expect(Date.parse(leaseExpiresAt)).toBeLessThan(Date.now() + TIMEOUT_MS);
});

it('keeps a prompt worker’s lease when slow workers exceed the consumer timeout', async () => {
  const { amqp, gateway } = world;
  // If the prompt worker was itself too slow, the attempt proves nothing and is repeated.
  const results = await until(async () => {
    const queue = await world.queue(QUORUM);
    await amqp.send(queue, ...range(13));
    for (let slow = 12; slow > 0; slow--) await gateway.pull(queue, { leaseMs: 600_000 });
    const slowSince = Date.now();
    const passed = timeoutPasses();
    await until(() => Date.now() - slowSince > TIMEOUT_MS * 0.75);
    const promptSince = Date.now();
    const prompt = await gateway.pull(queue, { leaseMs: 600_000 });
    await passed;
    const settled = await gateway.settle('ack', queue, prompt);
    return Date.now() - promptSince < TIMEOUT_MS * 0.9 && settled;
  });
  expect(statuses(results)).toEqual([200]);
});

import { expect, it } from 'vitest';
import { inParallel, range, until } from '../support/until.js';
import { STREAM, useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const CLIENTS = 5000;
const slow = { timeout: 180_000 };

async function openMany(gateway, path) {
  const clients = await inParallel(range(CLIENTS), 200, () => gateway.subscribe(path));
  world.later(() => clients.forEach((client) => client.close()));
  return clients;
}

it('serves 5,000 waiting polls and 5,000 queue streams on one replica', slow, async () => {
  const gateway = await world.start();
  const [polled, streamed] = [await world.queue(), await world.queue()];
  const streams = await openMany(gateway, `/v1/queues/${streamed}/events?prefetch=1&leaseMs=600000`);
  const polls = range(CLIENTS).map(() =>
    gateway.fast(`/v1/queues/${polled}/pull`, { waitMs: 60_000, leaseMs: 600_000 }),
  );
  await expect.poll(() => gateway.metric('hopgate_waiting_polls'), { interval: 250 }).toBe(CLIENTS);
  await world.amqp.send(polled, ...range(CLIENTS));
  await world.amqp.send(streamed, ...range(CLIENTS));
  const answers = await Promise.all(polls);
  expect(answers.find(({ status }) => status !== 200)?.body).toBeUndefined();
  expect(new Set(answers.map(({ body }) => body.messages[0].body)).size).toBe(CLIENTS);
  await until(() => streams.every(({ messages }) => messages.length === 1));
  expect(new Set(streams.map(({ bodies }) => bodies[0])).size).toBe(CLIENTS);
});

it("reads each message from the broker once for 5,000 clients at a stream's tail", slow, async () => {
  const gateway = await world.startBehindProxy({}, { crowded: true });
  const stream = await world.queue(STREAM);
  const clients = await openMany(gateway, `/v1/streams/${stream}/events`);
  const before = gateway.proxy.received;
  await world.amqp.send(stream, 'x'.repeat(10_000), 'last');
  await until(() => clients.every(({ messages }) => messages.length === 2));
  expect(gateway.proxy.received - before).toBeLessThan(20_000);
});

import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, STREAM, useWorld } from '../../support/world.js';

const world = useWorld({ env: { SSE_HEARTBEAT_MS: 50 } });
const subscribe = (queue, query = '') => world.gateway.subscribe(`/v1/queues/${queue}/events?${query}`);

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('sends no more of a %s queue than the prefetch until some are settled', async (_, args) => {
  const queue = await world.queue(args);
  await world.amqp.send(queue, ...range(10));
  const events = await subscribe(queue, 'prefetch=3');
  await events.received(3);
  expect(await world.amqp.depth(queue)).toBe(7);
  await world.gateway.settle('ack', queue, events.messages.slice(0, 2));
  await events.received(5);
  expect(await world.amqp.depth(queue)).toBe(5);
  expect(events.events).toMatchObject([
    { event: 'ready' },
    ...range(5).map((body) => ({ event: 'message', id: undefined, data: { body } })),
  ]);
  events.close();
});

it('shares a queue between clients, and keeps them alive with comments', async () => {
  const queue = await world.queue();
  const [a, b] = [await subscribe(queue, 'autoAck=true'), await subscribe(queue, 'autoAck=true')];
  await world.amqp.send(queue, ...range(100));
  await until(() => a.messages.length + b.messages.length === 100 && a.comments > 1);
  expect([...a.bodies, ...b.bodies].sort((x, y) => x - y)).toEqual(range(100));
  expect(Math.min(a.messages.length, b.messages.length)).toBeGreaterThan(0);
  expect(a.headers).toMatchObject({
    'content-type': 'text/event-stream; charset=utf-8',
    'x-request-id': expect.any(String),
  });
});

it('leaves a lease good after its stream is gone, and takes nothing more', async () => {
  const queue = await world.queue();
  const events = await subscribe(queue);
  await world.amqp.send(queue, 'first');
  await events.received(1);
  events.close();
  await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
  await world.amqp.send(queue, 'second');
  expect(statuses(await world.gateway.settle('ack', queue, events.messages))).toEqual([200]);
  expect(await world.amqp.drain(queue)).toMatchObject([{ body: 'second', redelivered: false }]);
});

it('sends a message again when its lease expires', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const events = await subscribe(queue, 'leaseMs=100');
  expect((await events.received(2)).slice(0, 2)).toMatchObject([{ redelivered: false }, { redelivered: true }]);
  events.close();
});

it('leaves messages on the broker while a client does not read, and loses none', async () => {
  const queue = await world.queue();
  const events = await subscribe(queue, 'autoAck=true&prefetch=5');
  events.response.pause();
  await world.amqp.send(queue, ...range(300).map((n) => ({ n, pad: 'x'.repeat(200_000) })));
  expect(await world.amqp.depth(queue)).toBeGreaterThan(200);
  events.response.resume();
  expect((await events.received(300)).map(({ body }) => body.n)).toEqual(range(300));
});

it('closes with a 404 when the queue is deleted', async () => {
  const queue = await world.queue();
  const events = await subscribe(queue);
  await world.amqp.deleteQueue(queue);
  expect(await events.closedWith()).toMatchObject({ status: 404, code: 'queue-not-found' });
  await until(() => events.ended);
});

it('answers with a status what a retry cannot mend', async () => {
  const codeOf = async (path) => (await world.gateway.events(`/v1/queues/${path}`)).problem.code;
  expect(await codeOf('none/events')).toBe('queue-not-found');
  expect(await codeOf('none/events?prefetch=0')).toBe('invalid-request');
  expect(await codeOf(`${await world.queue(STREAM)}/events`)).toBe('wrong-queue-type');
});

it('takes no message for a HEAD request', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  expect((await fetch(`${world.gateway.url}/v1/queues/${queue}/events?autoAck=true`, { method: 'HEAD' })).status).toBe(
    200,
  );
  expect(await world.amqp.drain(queue)).toMatchObject([{ redelivered: false }]);
});

it.each([
  ['classic', {}],
  ['quorum', { 'x-queue-type': 'quorum' }],
])('starts on a %s backlog in order, and never has more than its prefetch unsettled', async (_, type) => {
  const { amqp, gateway } = world;
  const queue = await world.queue(type);
  await amqp.send(queue, ...range(100));
  const events = await gateway.subscribe(`/v1/queues/${queue}/events?prefetch=30&leaseMs=600000`);
  world.later(events.close);
  for (const handedOut of [30, 60, 90]) {
    const unsettled = (await events.received(handedOut)).slice(handedOut - 30, handedOut);
    expect(await gateway.metric(`hopgate_leases{queue="${queue}"}`)).toBe(30);
    await gateway.settle('ack', queue, unsettled);
  }
  expect((await events.received(100)).map(({ body, redelivered }) => [body, redelivered])).toEqual(
    range(100).map((n) => [n, false]),
  );
});

it('asks the broker for no more of a backlog of large messages than fits the budget', async () => {
  const gateway = await world.startBehindProxy({ MAX_HELD_BYTES: 8_400_000 });
  const queue = await world.queue(QUORUM);
  await world.amqp.send(queue, ...Array(40).fill('x'.repeat(1_000_000)));
  const prefetches = [];
  // The start of a basic.qos, which its count follows.
  const qos = Buffer.from([0, 60, 0, 10, 0, 0, 0, 0]);
  gateway.proxy.onSent = (bytes, { name }) => {
    for (let at = bytes.indexOf(qos); at >= 0 && name === 'hopgate consume'; at = bytes.indexOf(qos, at + 1))
      prefetches.push(bytes.readUInt16BE(at + qos.length));
  };
  const events = await gateway.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  expect((await events.received(40)).filter(({ redelivered }) => redelivered)).toEqual([]);
  expect(prefetches).toEqual([1, 4]);
});

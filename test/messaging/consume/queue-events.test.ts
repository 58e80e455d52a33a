import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, STREAM, useWorld } from '../../support/world.js';

const world = useWorld({ env: { SSE_HEARTBEAT_MS: 50 } });
const subscribe = (queue, query = '') => world.gateway.subscribe(`/v1/queues/${queue}/events?${query}`);

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('sends at most prefetch messages from a %s queue until some are settled', async (_, args) => {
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

it('keeps a lease valid after its event stream closes, and consumes no more messages', async () => {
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

it('sends a closed event with status 404 when the queue is deleted', async () => {
  const queue = await world.queue();
  const events = await subscribe(queue);
  await world.amqp.deleteQueue(queue);
  expect(await events.closedWith()).toMatchObject({ status: 404, code: 'queue-not-found' });
  await until(() => events.ended);
});

it('returns an HTTP error for a request that cannot succeed by reconnecting', async () => {
  const codeOf = async (path) => (await world.gateway.events(`/v1/queues/${path}`)).problem.code;
  expect(await codeOf('none/events')).toBe('queue-not-found');
  expect(await codeOf('none/events?prefetch=0')).toBe('invalid-request');
  expect(await codeOf(`${await world.queue(STREAM)}/events`)).toBe('wrong-queue-type');
});

it('consumes no message for a HEAD request', async () => {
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
])('delivers the backlog of a %s queue in order, with at most prefetch messages unsettled', async (_, type) => {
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

it('lowers the prefetch on a backlog of large messages, so that they fit the memory budget', async () => {
  const gateway = await world.startBehindProxy({ MAX_HELD_BYTES: 8_400_000 });
  const queue = await world.queue(QUORUM);
  await world.amqp.send(queue, ...Array(40).fill('x'.repeat(1_000_000)));
  const prefetches = [];
  // The first bytes of a basic.qos method. The prefetch count follows them.
  const qos = Buffer.from([0, 60, 0, 10, 0, 0, 0, 0]);
  gateway.proxy.onSent = (bytes, { name }) => {
    for (let at = bytes.indexOf(qos); at >= 0 && name === 'hopgate consume'; at = bytes.indexOf(qos, at + 1))
      prefetches.push(bytes.readUInt16BE(at + qos.length));
  };
  const events = await gateway.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  expect((await events.received(40)).filter(({ redelivered }) => redelivered)).toEqual([]);
  expect(prefetches).toEqual([1, 4]);
});

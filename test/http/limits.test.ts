import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { beforeAll, expect, it } from 'vitest';
import { MIB, rawRequest } from '../support/memory.js';
import { range, until } from '../support/until.js';
import { useWorld, verdict } from '../support/world.js';

const world = useWorld();
let impatient;
beforeAll(async () => (impatient = await world.start({ CLIENT_TIMEOUT_MS: 2000 })));

const megabytes = (count) => range(count).map((n) => Buffer.alloc(MIB, 97 + (n % 26)));

it('refuses immediately at MAX_CLIENTS, MAX_LEASES and MAX_HELD_BYTES, and recovers', async () => {
  const gateway = await world.start({ MAX_CLIENTS: 2, MAX_LEASES: 3, MAX_HELD_BYTES: MIB });
  const [idle, queue, large] = [await world.queue(), await world.queue(), await world.queue()];
  const refusal = async (name) => {
    const [pull, events] = [
      await gateway.post(`/v1/queues/${name}/pull`),
      await gateway.events(`/v1/queues/${name}/events`),
    ];
    expect([verdict(pull), events.status, (await events.closedWith()).detail]).toEqual([
      '429 overloaded',
      200,
      pull.body.detail,
    ]);
    return pull.body.detail;
  };
  await world.amqp.send(queue, ...range(5));
  await world.amqp.send(large, ...megabytes(3));

  const streams = [
    await gateway.subscribe(`/v1/queues/${idle}/events`),
    await gateway.subscribe(`/v1/queues/${idle}/events`),
  ];
  expect(await refusal(queue)).toContain('MAX_CLIENTS (2)');
  streams.forEach((stream) => stream.close());
  await expect.poll(() => gateway.metric('hopgate_sse_clients{kind="queue"}')).toBe(0);

  const leased = await gateway.pull(queue, { max: 5 });
  expect([leased.length, await refusal(queue)]).toEqual([3, expect.stringContaining('MAX_LEASES (3)')]);
  await gateway.settle('ack', queue, leased);

  const heavy = await gateway.pull(large, { max: 3 });
  expect([heavy.length, await refusal(queue)]).toEqual([1, expect.stringContaining('MAX_HELD_BYTES')]);
  await gateway.settle('ack', large, heavy);
  expect(await gateway.pull(queue, { max: 5 })).toMatchObject([{ body: 3, redelivered: false }, { body: 4 }]);
});

it('keeps a pull of large messages within its byte budget, even after small ones', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 'small', 'small', ...megabytes(40));
  const counts = [];
  for (let taken; (taken = await world.gateway.pull(queue, { max: 1000, waitMs: 0, autoAck: true })).length > 0;)
    counts.push(taken.length);
  expect(Math.max(...counts)).toBeLessThanOrEqual(2 + 16);
  expect(counts.reduce((sum, count) => sum + count)).toBe(42);
});

it('keeps a stream with a large prefetch within its byte budget, and still delivers every message', async () => {
  const { amqp, gateway } = world;
  const queue = await world.queue({}, { autoDelete: true });
  await amqp.send(queue, ...megabytes(80));
  const events = await gateway.subscribe(`/v1/queues/${queue}/events?prefetch=1000&leaseMs=600000`);
  world.later(events.close);
  await events.received(32);
  await expect.poll(() => amqp.depth(queue)).toBe(48);
  expect(await gateway.metric('hopgate_held_bytes')).toBeLessThan(33 * MIB);
  for (let acked = 0; acked < 80; acked++)
    await gateway.settle('ack', queue, (await events.received(acked + 1))[acked]);
  expect(events.bodies.map((body) => body[0]).sort()).toEqual(
    megabytes(80)
      .map((bytes) => String.fromCharCode(bytes[0]))
      .sort(),
  );
});

it.each([
  ['stream', (queue) => `GET /v1/queues/${queue}/events?autoAck=true HTTP/1.1\r\n\r\n`],
  ['pull', (queue) => `POST /v1/queues/${queue}/pull HTTP/1.1\r\nContent-Length: 26\r\n\r\n{"max":100,"autoAck":true}`],
])('disconnects a client that stops reading its %s, and requeues the unfinished message', async (_, request) => {
  const queue = await world.queue();
  await world.amqp.send(queue, Buffer.alloc(15 * MIB, 97));
  const socket = await rawRequest(world, impatient, request(queue));
  await until(() => socket.read()?.includes('aaaa'), 'the message to begin');
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
  expect(await impatient.metric('hopgate_sse_clients{kind="queue"}')).toBe(0);
});

it.each([
  ['headers', 'POST /v1/queues/a/publish HTTP/1.1\r\nX-Slow: '],
  ['body', 'POST /v1/queues/a/publish HTTP/1.1\r\nContent-Length: 100000\r\n\r\n'],
])('disconnects a client that sends its %s too slowly', async (_, head) => {
  const socket = await rawRequest(world, impatient, head);
  const trickle = setInterval(() => socket.write('a'), 100);
  world.later(() => clearInterval(trickle));
  const [answer] = await once(socket, 'data');
  expect(answer.toString()).toMatch(/^HTTP\/1.1 408 .*CLIENT_TIMEOUT_MS/s);
  await until(() => socket.destroyed);
});

it('lets a long poll and an idle stream last longer than CLIENT_TIMEOUT_MS', async () => {
  const queue = await world.queue();
  const events = await impatient.subscribe(`/v1/queues/${queue}/events`);
  expect(await impatient.pull(queue, { waitMs: 3500 })).toEqual([]);
  await world.amqp.send(queue, 1);
  expect(await events.received(1)).toMatchObject([{ body: 1 }]);
});

it('limits the total size of bodies being uploaded, and still accepts small requests', async () => {
  const gateway = await world.start({ MAX_BODY_BYTES: MIB, MAX_IN_FLIGHT_BYTES: 2 * MIB });
  const queue = await world.queue();
  const head = `POST /v1/queues/${queue}/publish/raw HTTP/1.1\r\nContent-Length: ${MIB}\r\n\r\n${'a'.repeat(MIB - 1)}`;
  const sockets = await Promise.all(range(3).map(() => rawRequest(world, gateway, head)));
  const [answer] = await Promise.race(sockets.map((socket) => once(socket, 'data')));
  expect(answer.toString()).toMatch(/^HTTP\/1.1 429 .*"published":"no"/s);
  expect((await gateway.publish(queue, { body: 1 })).status).toBe(200);
});

it('counts an unread response against MAX_HELD_BYTES, even after its lease has expired', async () => {
  const gateway = await world.start({ MAX_HELD_BYTES: 20 * MIB });
  const queue = await world.queue();
  await world.amqp.send(queue, Buffer.alloc(12 * MIB, 97));
  for (const expired of [1, 2]) {
    (
      await rawRequest(
        world,
        gateway,
        `POST /v1/queues/${queue}/pull HTTP/1.1\r\nContent-Length: 15\r\n\r\n{"leaseMs":100}`,
      )
    ).pause();
    await expect.poll(() => gateway.metric(`hopgate_settled_total{queue="${queue}",action="expired"}`)).toBe(expired);
  }
  expect(verdict(await gateway.post(`/v1/queues/${queue}/pull`))).toBe('429 overloaded');
});

it('accepts only a small body on a route without a message, and frees the body of a waiting request', async () => {
  const gateway = await world.start({ MAX_BODY_BYTES: MIB, MAX_IN_FLIGHT_BYTES: 2 * MIB });
  const queue = await world.queue();
  expect(verdict(await gateway.post(`/v1/queues/${queue}/pull`, ' '.repeat(MIB - 1)))).toBe('413 too-large');
  for (const waiting of [1, 2, 3, 4]) {
    gateway
      .fast(`/v1/queues/${queue}/request`, { body: 'x'.repeat(MIB - 100), timeoutMs: 60_000 })
      .catch(() => 'killed');
    await expect.poll(() => world.amqp.depth(queue)).toBe(waiting);
  }
});

it('adds no metric series for random paths and names', async () => {
  const { gateway } = world;
  const probe = async (n) => {
    await gateway.get(`/random${n}`);
    await gateway.post(`/v1/exchanges/random${n}/publish`, { body: 1 });
    for (const route of ['publish', 'pull', 'ack'])
      await gateway.post(`/v1/queues/random${n}/${route}`, { publish: { body: 1 }, ack: { receipts: ['a'] } }[route]);
    await gateway.events(`/v1/queues/random${n}/events`);
  };
  const series = async () => [...(await gateway.metrics()).keys()].filter((name) => name.startsWith('hopgate_'));
  await probe(0);
  await series();
  const before = await series();
  for (const n of range(30)) await probe(n + 1);
  expect(await series()).toEqual(before);
  expect(before.join()).not.toContain('random');
});

it("keeps a connection alive for longer than a load balancer's 60 s", async () => {
  const socket = await rawRequest(world, impatient, 'GET /healthz HTTP/1.1\r\n\r\n');
  expect(Number(/keep-alive: timeout=(\d+)/i.exec(await text(socket.end()))[1])).toBeGreaterThan(60);
});

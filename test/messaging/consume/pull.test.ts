import { setMaxListeners } from 'node:events';
import { gzipSync } from 'node:zlib';
import { connect } from 'amqplib';
import { describe, expect, it } from 'vitest';
import { inTime, range } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, STREAM, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: { MAX_LEASE_MS: 60_000 } });
const waitingPolls = () => world.gateway.metric('hopgate_waiting_polls');

describe.each([
  ['classic', {}, {}],
  ['quorum', QUORUM, {}],
  ['auto-delete', {}, { autoDelete: true }],
])('a pull on a queue that is %s', (_, args, options) => {
  it('returns up to max ready messages, and does not mark other messages as redelivered', async () => {
    const { amqp, gateway } = world;
    const queue = await world.queue(args, options);
    await amqp.send(queue, ...range(1200));
    const first = await gateway.pull(queue, { waitMs: 0 });
    const many = await gateway.pull(queue, { max: 1000, waitMs: 0 });
    const rest = await gateway.pull(queue, { max: 1000 });
    expect([first.length, many.length, rest.length]).toEqual([1, 1000, 199]);
    expect(bodiesOf([...first, ...many, ...rest])).toEqual(range(1200));
    expect([...many, ...rest].filter(({ redelivered }) => redelivered)).toEqual([]);
    expect(await gateway.pull(queue, { waitMs: 0 })).toEqual([]);
    expect(new Set(statuses(await gateway.settle('ack', queue, many)))).toEqual(new Set([200]));
    await gateway.settle('nack', queue, first);
    expect(await gateway.pull(queue, { max: 5 })).toMatchObject([{ body: 0, redelivered: true }]);
  });

  it('returns the messages that a nack or a get has just requeued', async () => {
    const { amqp, gateway } = world;
    const queue = await world.queue(args, options);
    const get = { count: 1000, ackmode: 'ack_requeue_true', encoding: 'auto' };
    await amqp.send(queue, ...range(300));
    for (let round = 0; round < 5; round++) {
      const pulled = await gateway.pull(queue, { max: 1000, waitMs: 0 });
      expect(pulled).toHaveLength(300);
      await gateway.settle('nack', queue, pulled);
      expect((await gateway.post(`/api/queues/${world.vhost}/${queue}/get`, get)).body).toHaveLength(300);
    }
  });

  it('waits for a message', async () => {
    const queue = await world.queue(args, options);
    const pulled = world.gateway.pull(queue, { max: 10, waitMs: 60_000 });
    await expect.poll(waitingPolls).toBe(1);
    await world.amqp.send(queue, 'late');
    expect(await pulled).toMatchObject([
      { body: 'late', redelivered: false, attempt: 1, exchange: 'amq.default', routingKey: queue },
    ]);
  });

  it('consumes no message for a client that has disconnected', async () => {
    const queue = await world.queue(args, options);
    const leaving = new AbortController();
    setMaxListeners(0, leaving.signal);
    const pulls = range(20).map(() =>
      world.gateway.fast(`/v1/queues/${queue}/pull`, { autoAck: true }, leaving.signal).catch(() => 'left'),
    );
    await expect.poll(waitingPolls).toBe(20);
    leaving.abort();
    await Promise.all(pulls);
    await expect.poll(waitingPolls).toBe(0);
    await world.amqp.send(queue, 'kept');
    expect(await world.amqp.drain(queue)).toMatchObject([{ body: 'kept', redelivered: false }]);
  });

  it('returns 404 if the queue is deleted while it waits', async () => {
    const queue = await world.queue(args, options);
    const pulls = range(20).map(() => world.gateway.post(`/v1/queues/${queue}/pull`, { waitMs: 60_000 }));
    await expect.poll(waitingPolls).toBe(20);
    // RabbitMQ 4.3 closes the connection of a consumer that starts on a quorum queue while it is being deleted.
    if (args === QUORUM) await expect.poll(() => world.amqp.consumers(queue)).toBe(8);
    await world.amqp.deleteQueue(queue);
    expect((await Promise.all(pulls)).map(verdict)).toEqual(Array(20).fill('404 queue-not-found'));
  });
});

describe('a pull', () => {
  it('returns no messages when waitMs has passed, and not earlier', async () => {
    const queue = await world.queue();
    const started = Date.now();
    expect(await world.gateway.pull(queue, { waitMs: 300 })).toEqual([]);
    expect(Date.now() - started).toBeGreaterThanOrEqual(299);
  });

  it('with waitMs 0 gets a ready message, however many other pulls run at once', async () => {
    const queue = await world.queue();
    await world.amqp.send(queue, ...range(100));
    const pulls = await Promise.all(
      range(100).map(() => world.gateway.fast(`/v1/queues/${queue}/pull`, { waitMs: 0 })),
    );
    expect(pulls.flatMap(({ body }) => bodiesOf(body.messages)).sort((a, b) => a - b)).toEqual(range(100));
  });

  it('with autoAck leaves no lease and no message', async () => {
    const queue = await world.queue();
    const gateway = await world.start();
    await world.amqp.send(queue, 1);
    expect((await gateway.pull(queue, { autoAck: true }))[0]).not.toHaveProperty('receipt');
    expect(await gateway.stop()).toBe(0);
    expect(await world.amqp.depth(queue)).toBe(0);
  });

  it('is refused on a stream, on an exclusive queue of another client, and on a missing queue', async () => {
    const pull = async (queue, body) => verdict(await world.gateway.post(`/v1/queues/${queue}/pull`, body));
    expect(await pull(await world.queue(STREAM))).toBe('409 wrong-queue-type');
    expect(await pull(await world.queue({}, { exclusive: true, durable: false }))).toBe('409 queue-locked');
    expect(await pull('none')).toBe('404 queue-not-found');
    expect(await pull('none', { leaseMs: 60_001 })).toBe('400 invalid-request');
  });

  it('detects that a queue it has used has been replaced by a stream', async () => {
    const queue = await world.queue();
    await world.gateway.pull(queue, { waitMs: 0 });
    await world.amqp.deleteQueue(queue);
    await world.amqp.queue(queue, STREAM);
    expect(verdict(await world.gateway.post(`/v1/queues/${queue}/pull`))).toBe('409 wrong-queue-type');
  });
});

describe('a lease', () => {
  it('is created for every fetched message, while many workers pull and nack at once', async () => {
    const queue = await world.queue();
    await world.amqp.send(queue, ...range(200));
    const work = async () => {
      for (let round = 0; round < 100; round++) {
        const { messages } = (await world.gateway.fast(`/v1/queues/${queue}/pull`, { waitMs: 100 })).body;
        await world.gateway.fast(`/v1/queues/${queue}/nack`, { receipts: messages.map(({ receipt }) => receipt) });
      }
    };
    await Promise.all(range(24).map(work));
    await expect.poll(() => world.amqp.depth(queue)).toBe(200);
  });
  it('returns its message to the queue when it expires', async () => {
    const queue = await world.queue();
    await world.amqp.send(queue, 1);
    const [first] = await world.gateway.pull(queue, { leaseMs: 200 });
    const [second] = await world.gateway.pull(queue);
    expect(Date.now()).toBeGreaterThanOrEqual(Date.parse(first.leaseExpiresAt));
    expect(second).toMatchObject({ body: 1, redelivered: true });
    expect(statuses(await world.gateway.settle('ack', queue, [first, second, second]))).toEqual([410, 200, 410]);
  });

  it('can be shortened or extended, up to MAX_LEASE_MS after delivery', async () => {
    const { queue, long } = await inTime(3000, async (leaseMs) => {
      const queue = await world.queue();
      await world.amqp.send(queue, 'long', 'short');
      const [long, short] = await world.gateway.pull(queue, { max: 2, leaseMs });
      const [extended] = await world.gateway.settle('extend', queue, long, { leaseMs: 60_000 });
      expect(Date.parse(extended.leaseExpiresAt) - Date.parse(long.leaseExpiresAt)).toBe(60_000 - leaseMs);
      await world.gateway.settle('extend', queue, short, { leaseMs });
      return { queue, long };
    });
    expect(bodiesOf(await world.gateway.pull(queue, { max: 2 }))).toEqual(['short']);
    expect(statuses(await world.gateway.settle('ack', queue, long))).toEqual([200]);
  });

  it('survives the deletion of other quorum queues that have waiting pulls', async () => {
    const { amqp, gateway } = world;
    const queue = await world.queue();
    await amqp.send(queue, 1);
    const held = await gateway.pull(queue, { leaseMs: 60_000 });
    const doomed = await Promise.all(range(6).map(() => world.queue(QUORUM)));
    const polls = doomed.flatMap((name) =>
      range(8).map(() => gateway.fast(`/v1/queues/${name}/pull`, { waitMs: 60_000 })),
    );
    await expect.poll(() => Promise.all(doomed.map(amqp.consumers))).toEqual(Array(6).fill(8));
    await Promise.all(doomed.map(amqp.deleteQueue));
    expect((await Promise.all(polls)).map(verdict)).toEqual(Array(48).fill('404 queue-not-found'));
    expect(statuses(await gateway.settle('ack', queue, held))).toEqual([200]);
  });

  it('is acked without affecting the other leases of the same pull', async () => {
    const queue = await world.queue();
    const gateway = await world.start();
    await world.amqp.send(queue, ...range(6));
    const leased = await gateway.pull(queue, { max: 6 });
    await gateway.settle('ack', queue, [leased[4], leased[1], leased[0], leased[3]]);
    await gateway.kill();
    await expect.poll(() => world.amqp.depth(queue)).toBe(2);
    expect(await world.amqp.bodies(queue)).toEqual([2, 5]);
  });
});

describe('a message from another AMQP client', () => {
  it.each([
    ['broken JSON', { contentType: 'application/json' }, '{"a":', { encoding: 'text', body: '{"a":' }],
    [
      'JSON on several lines',
      { contentType: 'Application/Problem+JSON; x=1' },
      '{\r\n"a":1}',
      { encoding: 'json', body: { a: 1 } },
    ],
    ['bytes that are not UTF-8', { contentType: 'text/plain' }, [0xff], { encoding: 'base64', body: '/w==' }],
    ['compressed', { contentType: 'application/json', contentEncoding: 'gzip' }, gzipSync('1'), { encoding: 'base64' }],
    ['a timestamp in milliseconds', { timestamp: 1_769_857_200_000 }, '', { timestamp: '2026-01-31T11:00:00.000Z' }],
    ['a user id', { userId: 'guest' }, '', { userId: 'guest', headers: {} }],
    [
      'headers nested 1,000 deep',
      { headers: { a: JSON.parse(`${'['.repeat(1000)}${']'.repeat(1000)}`) } },
      'x',
      { body: 'x' },
    ],
  ])('is delivered: %s', async (_, envelope, bytes, expected) => {
    const queue = await world.queue();
    await world.amqp.publish({ routingKey: queue, ...envelope }, Buffer.from(bytes));
    expect(await world.gateway.pull(queue)).toMatchObject([expected]);
  });

  it('is delivered with headers that JSON has no type for', async () => {
    const queue = await world.queue();
    // The tests' usual AMQP client cannot write these types, so use amqplib.
    const connection = await connect(world.url);
    world.later(() => connection.close());
    const typed = (type, value) => ({ '!': type, value });
    const headers = {
      bytes: Buffer.from([1]),
      time: typed('timestamp', 1),
      price: typed('decimal', { places: 2, digits: 1999 }),
      tag: typed('table', { '!': 'x' }),
    };
    (await connection.createChannel()).sendToQueue(queue, Buffer.alloc(0), { headers });
    expect((await world.gateway.pull(queue))[0].headers).toEqual({
      bytes: 'AQ==',
      time: '1970-01-01T00:00:01.000Z',
      price: 19.99,
      tag: { '!': 'x' },
    });
  });

  it('is delivered byte for byte with encoding base64', async () => {
    const queue = await world.queue();
    await world.amqp.publish({ routingKey: queue, contentType: 'application/json' }, Buffer.from('{\n}'));
    expect(await world.gateway.pull(queue, { encoding: 'base64' })).toMatchObject([
      { encoding: 'base64', body: btoa('{\n}') },
    ]);
  });
});

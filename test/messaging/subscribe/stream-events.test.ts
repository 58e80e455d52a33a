import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { STREAM, useWorld } from '../../support/world.js';

const world = useWorld();

async function read(stream, query = '', { gateway = world.gateway, lastId } = {}) {
  const events = await gateway.subscribe(
    `/v1/streams/${stream}/events?${query}`,
    lastId === undefined ? {} : { 'last-event-id': lastId },
  );
  world.later(events.close);
  return events;
}

/** Creates a stream. The messages are published separately, so each one is stored in its own chunk. */
async function streamOf(count, args = {}) {
  const stream = await world.queue({ ...STREAM, ...args });
  for (const n of range(count)) await world.amqp.send(stream, n);
  return stream;
}

/**
 * Waits until the broker has counted the first messages of each stream. Before that, a reader that starts at the end of
 * a slow stream can mistake it for an empty one.
 */
const counted = (...streams) => Promise.all(streams.map((stream) => until(() => world.amqp.depth(stream))));

it.each([
  ['', undefined, [5]],
  ['from=first', undefined, range(6)],
  ['from=3', undefined, [3, 4, 5]],
  ['from=2020-01-01T00:00:00Z', undefined, range(6)],
  ['from=first&lastEventId=2', undefined, [3, 4, 5]],
  ['from=first&lastEventId=0', '3', [4, 5]],
  ['', '4', [5]],
])('starts at the position given by ?%s and Last-Event-ID %s', async (query, lastId, expected) => {
  const stream = await streamOf(5);
  if (!query) await counted(stream);
  const events = await read(stream, query, { lastId });
  await world.amqp.send(stream, 5);
  await until(() => events.bodies.includes(5));
  expect(events.events.slice(1)).toMatchObject(
    expected.map((n) => ({ event: 'message', id: String(n), data: { body: n } })),
  );
});

it('starts at a given time', async () => {
  const stream = await streamOf(3);
  const from = Math.ceil(Date.now() / 1000) * 1000 + 1000;
  await until(() => Date.now() > from);
  await world.amqp.send(stream, 'after');
  expect(await (await read(stream, `from=${new Date(from).toISOString()}`)).received(1)).toMatchObject([
    { body: 'after' },
  ]);
});

it('filters by routing key', async () => {
  const [exchange, stream] = [await world.exchange(), await streamOf(0)];
  await world.amqp.bind(stream, exchange);
  const send = async (...keys) => {
    for (const routingKey of keys) await world.amqp.publish({ exchange, routingKey }, routingKey);
  };
  await send('a.1', 'b.1');
  const events = await read(stream, 'from=first&routingKey=a.*&routingKey=c');
  await send('b.2', 'c');
  await events.received(2);
  expect(events.events.slice(1)).toMatchObject([
    { id: '0', data: { exchange, routingKey: 'a.1' } },
    { id: '3', data: { body: 'c' } },
  ]);
});

it.each([0, 3, 900])('misses nothing on a reconnect before the first message (stream of %i)', async (count) => {
  const stream = await streamOf(0);
  if (count) await world.amqp.send(stream, ...range(count)).then(() => counted(stream));
  const first = await read(stream);
  first.close();
  await world.amqp.send(stream, 'meanwhile');
  const second = await read(stream, '', { lastId: first.events[0].id });
  await second.received(1);
  expect(second.events.slice(1)).toMatchObject([{ id: String(count), data: { body: 'meanwhile' } }]);
});

it('has no gap and no repeat while a client switches between replicas under load', async () => {
  const gateways = [world.gateway, await world.start()];
  const stream = await streamOf(0);
  const publishing = (async () => {
    for (const step of range(100)) await world.amqp.send(stream, ...range(30).map((n) => step * 30 + n));
  })();
  const seen = [];
  for (let hop = 0, lastId = '-1'; seen.length < 3000; hop++) {
    const events = await read(stream, '', { gateway: gateways[hop % 2], lastId });
    await events.received(Math.min(170, 3000 - seen.length));
    events.close();
    const taken = events.events.slice(1, 171);
    seen.push(...taken.map(({ data }) => data.body));
    lastId = taken.at(-1).id;
  }
  await publishing;
  expect(seen).toEqual(range(3000));
});

it('lets a slow client fall behind and catch up in bounded memory, without delaying a fast client', async () => {
  const stream = await streamOf(0);
  const [slow, quick] = [await read(stream), await read(stream)];
  slow.response.pause();
  for (const step of range(30))
    await world.amqp.send(stream, ...range(10).map((n) => ({ n: step * 10 + n, pad: 'x'.repeat(200_000) })));
  await quick.received(300);
  // The memory limit is per client, and the slow client may also be catching up. The late client therefore gets its own
  // replica.
  const gateway = await world.start();
  const late = await read(stream, 'from=first', { gateway });
  late.response.pause();
  await expect.poll(() => gateway.metric('hopgate_held_bytes')).toBeGreaterThan(0);
  expect(await gateway.metric('hopgate_held_bytes')).toBeLessThan(9 * 1024 * 1024);
  for (const client of [slow, late]) client.response.resume();
  for (const client of [slow, late, quick]) {
    await client.received(300);
    expect([client.bodies.map(({ n }) => n), client.named('gap')]).toEqual([range(300), []]);
  }
});

it('sends a gap event for an offset that retention has removed', async () => {
  const stream = await streamOf(0, { 'x-max-length-bytes': 20_000, 'x-stream-max-segment-size-bytes': 10_000 });
  for (const n of range(30)) await world.amqp.send(stream, { n, pad: 'x'.repeat(5000) });
  await until(async () => (await (await read(stream, 'from=first')).received(1))[0].body.n > 1);
  const events = await read(stream, '', { lastId: '0' });
  await events.received(1);
  expect(events.names.slice(0, 3)).toEqual(['ready', 'gap', 'message']);
});

it('closes when the stream is deleted, and sends a gap event for an event id of the old stream', async () => {
  const stream = await streamOf(5);
  const before = await read(stream);
  await world.amqp.deleteQueue(stream);
  expect(await before.closedWith()).toMatchObject({ code: 'queue-not-found' });
  await world.amqp.send(await world.amqp.queue(stream, STREAM), 'new');
  const after = await read(stream, '', { lastId: '4' });
  await after.received(1);
  expect([after.names, after.bodies]).toEqual([['ready', 'gap', 'message'], ['new']]);
});

it('catches up after an outage, and closes the readers of a stream that was replaced during the outage', async () => {
  const gateway = await world.startBehindProxy();
  const [kept, replaced] = [await streamOf(5), await streamOf(5)];
  await counted(kept, replaced);
  const [steady, stale] = [await read(kept, '', { gateway }), await read(replaced, '', { gateway })];
  gateway.proxy.refusing = true;
  gateway.proxy.cut();
  for (const n of [5, 6, 7]) await world.amqp.publish({ routingKey: kept, headers: { 'x-stream-offset': 0 } }, n);
  await world.amqp.deleteQueue(replaced);
  await world.amqp.send(await world.amqp.queue(replaced, STREAM), 'new');
  gateway.proxy.refusing = false;
  await steady.received(3);
  expect([steady.names, steady.bodies]).toEqual([
    ['ready', 'ready', 'message', 'message', 'message'],
    [5, 6, 7],
  ]);
  expect((await stale.closedWith()).detail).toContain('shorter than it was');
  expect(await (await read(replaced, 'from=first', { gateway })).received(1)).toMatchObject([{ body: 'new' }]);
});

it('refuses a queue that is not a stream, a missing stream and an invalid position', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  const codeOf = async (path, headers) => (await world.gateway.events(`/v1/streams/${path}`, headers)).problem.code;
  expect(await codeOf(`${queue}/events`)).toBe('wrong-queue-type');
  expect(await codeOf('none/events')).toBe('queue-not-found');
  expect([await codeOf('none/events?from=last'), await codeOf('none/events', { 'last-event-id': 'x' })]).toEqual(
    Array(2).fill('invalid-request'),
  );
  expect(await world.amqp.drain(queue)).toMatchObject([{ redelivered: false }]);
});

it('sends no gap event at a segment boundary, whether the reader is live, replaying or resuming there', async () => {
  const stream = await streamOf(0, { 'x-stream-max-segment-size-bytes': 10_000 });
  const live = await read(stream);
  for (const n of range(12)) await world.amqp.send(stream, { n, pad: 'x'.repeat(5000) });
  await live.received(12);
  const ids = live.named('message').map(({ id }) => Number(id));
  const beforeHole = ids.findIndex((id, n) => ids[n + 1] > id + 1);
  expect(beforeHole).toBeGreaterThanOrEqual(0);
  const gateway = await world.start();
  const [whole, resumed] = [
    await read(stream, 'from=first', { gateway }),
    await read(stream, '', { gateway, lastId: ids[beforeHole] }),
  ];
  await Promise.all([whole.received(12), resumed.received(11 - beforeHole)]);
  expect([live, whole, resumed].flatMap((client) => client.named('gap'))).toEqual([]);
});

it('catches up on large messages whose total size is far above MAX_HELD_BYTES', async () => {
  const gateway = await world.start({ MAX_HELD_BYTES: 500_000 });
  const stream = await streamOf(0);
  await world.amqp.send(stream, ...range(40).map((n) => ({ n, pad: 'x'.repeat(100_000) })));
  const events = await read(stream, 'from=first', { gateway });
  await events.received(40);
  expect([events.bodies.map(({ n }) => n), events.named('gap')]).toEqual([range(40), []]);
});

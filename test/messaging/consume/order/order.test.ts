import { beforeAll, describe, expect, it } from 'vitest';
import {
  heldBy,
  interleaved,
  namesOf,
  orderedQueue,
  OrderLedger,
  QUEUE_TYPES,
  sendKeyed,
  setEverywhere,
  SINGLE_ACTIVE,
} from '../../../support/ordered.js';
import { range, until } from '../../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld, verdict } from '../../../support/world.js';

const world = useWorld({ env: false });
const replicas = [];
beforeAll(async () => {
  const env = { DATABASE_URL: await world.database(), MANAGEMENT_URL: world.broker.managementUrl };
  replicas.push(...(await Promise.all([world.start(env), world.start(env)])));
});

const NOW = { waitMs: 0, max: 100, leaseMs: 600_000 };

async function filled(args, ...names) {
  const queue = await orderedQueue(world, replicas, args);
  await sendKeyed(world.amqp, queue, names);
  return queue;
}

/** Returns the replica that owns the queue, and the other one. */
async function owned(queue) {
  const first = await replicas[0].pull(queue, { ...NOW, max: 1 });
  await replicas[0].settle('nack', queue, first);
  return replicas;
}

describe.each(QUEUE_TYPES)('a %s queue with orderBy', (_, args) => {
  it('leases one message for each key, on any replica', async () => {
    const queue = await filled(args, 'a0', 'a1', 'b0', 'a2', 'b1', 'c0');
    const [one, other] = replicas;
    const a0 = await one.pull(queue, { ...NOW, max: 1 });
    const rest = await other.pull(queue, NOW);
    expect(namesOf([...a0, ...rest])).toEqual(['a0', 'b0', 'c0']);
    expect([...a0, ...rest].map(({ redelivered }) => redelivered)).toEqual([false, false, false]);
    expect([await one.pull(queue, NOW), await other.pull(queue, NOW)]).toEqual([[], []]);
    expect(statuses([...(await other.settle('ack', queue, a0)), ...(await one.settle('ack', queue, rest))])).toEqual([
      200, 200, 200,
    ]);
    const second = await other.pull(queue, NOW);
    expect(namesOf(second)).toEqual(['a1', 'b1']);
    const { body } = await other.post(`/v1/queues/${queue}/pull`, { ...NOW, ack: second.map((each) => each.receipt) });
    expect([statuses(body.acked), namesOf(body.messages)]).toEqual([[200, 200], ['a2']]);
    await other.settle('ack', queue, body.messages);
    await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
    expect(await world.amqp.depth(queue)).toBe(0);
  });

  it.each([
    ['the owner', 0],
    ['another replica', 1],
  ])('keeps a failed message first for its key, until its last attempt, on %s', async (_, index) => {
    const queue = await filled(args, 'a0', 'a1', 'b0', 'b1');
    const replica = (await owned(queue))[index];
    const [expiring] = await replica.pull(queue, { leaseMs: 600_000, maxAttempts: 3 });
    expect(expiring).toMatchObject({ type: 'a0', attempt: 1, redelivered: true });
    const b0 = await replica.pull(queue, { leaseMs: 600_000 });
    await replica.settle('extend', queue, expiring, { leaseMs: 100 });
    const second = await replica.pull(queue);
    expect([namesOf(b0), second]).toMatchObject([['b0'], [{ type: 'a0', attempt: 2 }]]);

    await replica.settle('retry', queue, b0, { delayMs: 600_000 });
    expect(await replica.settle('retry', queue, second, { delayMs: 0, maxAttempts: 3 })).toMatchObject([
      { outcome: 'retried' },
    ]);
    const third = await replica.pull(queue, NOW);
    expect(third).toMatchObject([{ type: 'a0', attempt: 3 }]);
    expect(await replica.settle('retry', queue, third, { maxAttempts: 3, reason: 'no' })).toMatchObject([
      { outcome: 'dead' },
    ]);
    expect(await replica.pull(queue, NOW)).toMatchObject([{ type: 'a1', attempt: 1 }]);
    expect(await world.amqp.drain(`${queue}.dead`)).toMatchObject([
      { type: 'a0', headers: { key: 'a', 'x-hopgate-attempt': 3, 'x-hopgate-dead-reason': 'no' } },
    ]);
  });

  it('keeps each key in order for many workers that fail now and then', async () => {
    const names = interleaved('abcdefgh', 25);
    const [queue, ledger] = [await filled(args, ...names), new OrderLedger()];
    await ledger.work(replicas, queue, names.length);
    expect([ledger.faults, ledger.mostAtOnce > 1]).toEqual([[], true]);
  });

  it('keeps the order while orderBy is turned on and off', async () => {
    const names = interleaved('abcd', 50);
    const [queue, ledger] = [await world.queue({ ...args, ...SINGLE_ACTIVE }), new OrderLedger()];
    await sendKeyed(world.amqp, queue, names);
    const changes = ['header.key', null, 'header.key', 'routingKey', null, 'header.key'];
    const onFinished = (count) =>
      count >= 30 * (6 - changes.length) + 10 &&
      changes.length > 0 &&
      setEverywhere(replicas, queue, { orderBy: changes.shift() });
    await ledger.work(replicas, queue, names.length, { onFinished });
    expect([ledger.faults, changes]).toEqual([[], []]);
  });

  it('keeps the order of the messages that it has returned, after orderBy is turned off', async () => {
    const queue = await filled(args, 'a0', 'a1', 'a2');
    const [one, other] = await owned(queue);
    await setEverywhere(replicas, queue, { orderBy: null });
    await expect.poll(() => world.amqp.depth(queue)).toBe(3);
    await other.settle('nack', queue, await other.pull(queue));
    const batch = await one.pull(queue, { max: 2 });
    expect([namesOf(batch), await other.pull(queue, NOW)]).toEqual([['a0', 'a1'], []]);
    await one.settle('ack', queue, batch);
    await other.settle('ack', queue, await other.pull(queue));
    await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
    await sendKeyed(world.amqp, queue, ['a3', 'a4']);
    await expect.poll(async () => [namesOf(await one.pull(queue)), await world.amqp.depth(queue)]).toEqual([['a3'], 1]);
  });

  it('purges, moves and counts the messages that wait in the look-ahead', async () => {
    const queue = await filled(args, 'a0', 'a1', 'b0', 'a2', 'b1', 'a3');
    const [owner, other] = await owned(queue);
    const path = `/v1/queues/${queue}`;
    expect([await heldBy(owner, queue), await heldBy(other, queue)]).toEqual([6, 0]);
    const parked = await world.queue();
    expect((await other.post(`${path}/move`, { to: parked, max: 3 })).body).toEqual({ moved: 3 });
    expect(await world.amqp.bodies(parked)).toEqual(['a0', 'a1', 'b0']);

    const running = await other.pull(queue, { leaseMs: 600_000 });
    expect((await other.get(path)).body).toMatchObject({ ready: 0, held: 2 });
    const listed = async () => (await other.get('/v1/queues?limit=500')).body.items.find(({ name }) => name === queue);
    await expect.poll(listed).toMatchObject({ held: 2 });
    if (!args['x-queue-type']) expect(verdict(await other.delete(`${path}?ifEmpty`))).toBe('409 topology-conflict');
    expect((await other.post(`${path}/purge`)).body).toEqual({ purged: 2 });
    expect(statuses(await other.settle('ack', queue, running))).toEqual([200]);
    expect(await other.pull(queue, NOW)).toEqual([]);
  });

  it('tells a waiting pull and a running job that the queue was deleted', async () => {
    const queue = await filled(args, 'a0', 'a1');
    const [, other] = await owned(queue);
    const running = await other.pull(queue, { leaseMs: 600_000 });
    const waiting = replicas.map((replica) => replica.post(`/v1/queues/${queue}/pull`, { waitMs: 60_000 }));
    await world.amqp.deleteQueue(queue);
    expect((await Promise.all(waiting)).map(verdict)).toEqual(['404 queue-not-found', '404 queue-not-found']);
    expect(statuses(await other.settle('extend', queue, running, { leaseMs: 1000 }))).toEqual([410]);
  });
});

it('shares the keys between event streams and pulls', async () => {
  const queue = await filled({}, 'a0', 'b0', 'c0', 'a1', 'b1', 'c1');
  const [one, other] = replicas;
  const pulled = await one.pull(queue, { leaseMs: 600_000 });
  const events = await other.subscribe(`/v1/queues/${queue}/events?prefetch=5&leaseMs=600000`);
  world.later(events.close);
  expect(namesOf(await events.received(2))).toEqual(['b0', 'c0']);
  expect(await one.pull(queue, NOW)).toEqual([]);
  await one.settle('ack', queue, [...pulled, events.messages[1]]);
  expect(
    namesOf(await events.received(4))
      .slice(2)
      .sort(),
  ).toEqual(['a1', 'c1']);
  const automatic = await one.subscribe(`/v1/queues/${queue}/events?autoAck`);
  world.later(automatic.close);
  events.close();
  await expect.poll(() => other.metric('hopgate_sse_clients{kind="queue"}')).toBe(0);
  await one.settle('nack', queue, events.messages[0]);
  expect(namesOf(await automatic.received(2))).toEqual(['b0', 'b1']);
});

it('does not order messages without the header, and reads a number and its text as one key', async () => {
  const queue = await orderedQueue(world, replicas);
  const keys = [undefined, undefined, 7, '7', null, { a: 1 }, { a: 1 }, { a: 2 }, '', ''];
  for (const [n, key] of keys.entries())
    await world.amqp.publish({ routingKey: queue, headers: key === undefined ? {} : { key } }, n);
  expect(bodiesOf(await replicas[0].pull(queue, NOW))).toEqual([0, 1, 2, 4, 5, 7, 8]);
});

it('orders by the routing key that a message was published with', async () => {
  const [exchange, queue] = [await world.exchange('topic'), await world.queue(SINGLE_ACTIVE)];
  await world.amqp.bind(queue, exchange);
  await setEverywhere(replicas, queue, { orderBy: 'routingKey' });
  for (const [n, routingKey] of ['x', 'x', 'y'].entries()) await world.amqp.publish({ exchange, routingKey }, n);
  expect(bodiesOf(await replicas[1].pull(queue, NOW))).toEqual([0, 2]);
});

it('gives another replica the same delivery as the owner, for a large message with unusual headers', async () => {
  const queue = await orderedQueue(world, replicas);
  const body = Buffer.from(range(700_000).map((n) => n % 251));
  const headers = { key: 'a', when: new Date(1e12), bytes: Buffer.from([255, 0]), nested: { list: [1.5, null, 'é'] } };
  await world.amqp.publish({ routingKey: queue, headers, messageId: 'm', priority: 3, timestamp: 5 }, body);
  const seen = [];
  for (const replica of replicas) {
    const [delivery] = await replica.pull(queue);
    await replica.settle('nack', queue, delivery);
    seen.push({ ...delivery, receipt: '', leaseExpiresAt: '', redelivered: true });
  }
  expect(seen[1]).toEqual(seen[0]);
  expect(Buffer.from(seen[1].body, 'base64').equals(body)).toBe(true);
});

it('looks 1,000 messages ahead, so one key that fills the look-ahead blocks the others', async () => {
  const queue = await filled({}, ...interleaved('a', 1000), 'b0');
  const [one] = replicas;
  const first = await one.pull(queue, NOW);
  // The first message is handed out while the others are still arriving.
  await expect.poll(async () => [await heldBy(one, queue), await world.amqp.depth(queue)]).toEqual([999, 1]);
  expect([namesOf(first), await one.pull(queue, NOW)]).toEqual([['a0'], []]);
  await one.settle('ack', queue, first);
  await expect.poll(() => heldBy(one, queue)).toBe(1000);
  expect(namesOf(await one.pull(queue, NOW))).toEqual(['a1', 'b0']);
});

it.each(QUEUE_TYPES)(
  'finds the last key of a %s look-ahead that is still filling, without waiting',
  async (_, args) => {
    const [one] = replicas;
    for (let round = 0; round < 10; round++) {
      const queue = await filled(args, ...interleaved('a', 998), 'b0');
      const pulls = await Promise.all([one.pull(queue, NOW), one.pull(queue, NOW)]);
      expect(namesOf(pulls.flat()).sort()).toEqual(['a0', 'b0']);
      await one.delete(`/v1/queues/${queue}`);
    }
  },
);

it('moves messages through another replica while its workers find none', async () => {
  const queue = await filled({}, 'a0', 'a1');
  const [[owner, other], to] = [replicas, await world.queue()];
  await owner.settle('retry', queue, await owner.pull(queue), { delayMs: 600_000 });
  const events = await other.subscribe(`/v1/queues/${queue}/events`);
  world.later(events.close);
  expect(await other.pull(queue, { waitMs: 200 })).toEqual([]);
  expect((await other.post(`/v1/queues/${queue}/move`, { to })).body).toEqual({ moved: 2 });
});

it('loses nothing if an AMQP client replaces the queue with one that has no single active consumer', async () => {
  const replica = await world.start({ DATABASE_URL: await world.database() });
  const queue = await orderedQueue(world, [replica], QUORUM);
  await world.amqp.deleteQueue(queue);
  const names = interleaved('a', 1100);
  await sendKeyed(world.amqp, await world.amqp.queue(queue, QUORUM), names);
  const seen = new Set();
  await until(async () => {
    const { messages = [] } = (await replica.post(`/v1/queues/${queue}/pull`, { max: 1000, waitMs: 100 })).body;
    for (const name of namesOf(messages)) seen.add(name);
    await replica.settle('ack', queue, messages);
    return seen.size === names.length;
  });
  // The world fails a test whose gateway has logged an error, as this one does for its orderBy.
  replica.run.output = '';
});

import { beforeAll, describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import {
  heldBy,
  interleaved,
  namesOf,
  orderedQueue,
  OrderLedger,
  QUEUE_TYPES,
  sendKeyed,
  SINGLE_ACTIVE,
} from '../../../support/ordered.js';
import { scratchFile } from '../../../support/scratch.js';
import { range, until } from '../../../support/until.js';
import { QUORUM, statuses, useWorld, verdict } from '../../../support/world.js';

const world = useWorld({ env: false });
let env;
beforeAll(async () => {
  env = { DATABASE_URL: await world.database() };
});

const NOW = { waitMs: 0, max: 100, leaseMs: 600_000 };
const LONG = { leaseMs: 600_000 };
const startMany = (count) => Promise.all(range(count).map(() => world.start(env)));
const pullSome = (replica, queue, options = LONG) =>
  until(async () => {
    const { body } = await replica.post(`/v1/queues/${queue}/pull`, { waitMs: 1000, ...options });
    return body.messages?.length > 0 && body.messages;
  });

describe.each(QUEUE_TYPES)('a %s queue with orderBy', (_, args) => {
  it('passes the order, the attempts and the backoffs to another replica when its owner is killed', async () => {
    const [owner, other] = await startMany(2);
    const queue = await orderedQueue(world, [owner, other], args);
    await sendKeyed(world.amqp, queue, interleaved('abc', 2));
    const [a0, b0] = await owner.pull(queue, { ...NOW, max: 2 });
    const c0 = await other.pull(queue, LONG);
    await owner.settle('retry', queue, a0, { delayMs: 0 });
    await owner.settle('retry', queue, b0, { delayMs: 600_000 });
    // This answer follows the announcements of the retries.
    await other.settle('extend', queue, c0, LONG);
    await owner.kill();
    expect(await pullSome(other, queue, NOW)).toMatchObject([
      { type: 'a0', attempt: 2 },
      { type: 'c0', attempt: 1, redelivered: true },
    ]);
    expect(statuses(await other.settle('extend', queue, c0, LONG))).toEqual([410]);
  });

  it('takes back the messages of a killed replica that is not the owner', async () => {
    const [owner, other] = await startMany(2);
    const queue = await orderedQueue(world, [owner, other], args);
    await sendKeyed(world.amqp, queue, interleaved('ab', 2));
    const a0 = await owner.pull(queue, LONG);
    expect(namesOf(await other.pull(queue, LONG))).toEqual(['b0']);
    await other.kill();
    expect(await owner.pull(queue)).toMatchObject([{ type: 'b0', redelivered: true }]);
    expect(statuses(await owner.settle('ack', queue, a0))).toEqual([200]);
  });

  it('lets the jobs on every replica finish while the owner drains', async () => {
    const [owner, other] = await startMany(2);
    const queue = await orderedQueue(world, [owner, other], args);
    await sendKeyed(world.amqp, queue, interleaved('ab', 2));
    const jobs = [...(await owner.pull(queue, LONG)), ...(await other.pull(queue, LONG))];
    const exited = owner.stop();
    await expect.poll(() => owner.isReady()).toBe(false);
    expect(statuses(await other.settle('ack', queue, jobs[0]))).toEqual([200]);
    expect(await other.pull(queue, NOW)).toEqual([]);
    expect(statuses(await other.settle('ack', queue, jobs[1]))).toEqual([200]);
    expect([await exited, namesOf(await pullSome(other, queue, NOW))]).toEqual([0, ['a1', 'b1']]);
  });

  it('keeps each key in order under load, while connections are cut', async () => {
    const replicas = await Promise.all(range(2).map(() => world.startBehindProxy(env)));
    const [queue, ledger] = [await orderedQueue(world, replicas, args), new OrderLedger()];
    const names = interleaved('abcdefghijklmnopqrst', 40);
    await sendKeyed(world.amqp, queue, names);
    let cuts = 0;
    const onFinished = (count) => count > 100 * (cuts + 1) && replicas[cuts++ % 2].proxy.cut();
    await ledger.work(replicas, queue, names.length, { workers: 12, onFinished });
    expect([ledger.faults, cuts]).toEqual([[], 7]);
  });

  it('stays in order with a replica that does not know the control', async () => {
    const queue = await world.queue({ ...args, ...SINGLE_ACTIVE });
    const CONFIG_FILE = scratchFile('config.yaml', stringify({ queues: [{ name: queue, orderBy: 'header.key' }] }));
    const [replicas, ledger] = [await Promise.all([world.start(), world.start({ CONFIG_FILE })]), new OrderLedger()];
    const names = interleaved('abcde', 30);
    await sendKeyed(world.amqp, queue, names);
    await ledger.work(replicas, queue, names.length);
    expect(ledger.faults).toEqual([]);
  });

  it('holds no more bytes than its budget, and still delivers everything in order', async () => {
    const MAX_HELD_BYTES = 4 * 1024 * 1024;
    const replica = await world.start({ ...env, MAX_HELD_BYTES });
    const [queue, ledger] = [await orderedQueue(world, [replica], args), new OrderLedger()];
    const names = interleaved('abc', 30);
    // The first messages are small, so the look-ahead starts too large for the later ones.
    await sendKeyed(world.amqp, queue, names.slice(0, 9));
    const first = await replica.pull(queue, LONG);
    await sendKeyed(world.amqp, queue, names.slice(9), () => 'x'.repeat(100_000));
    await expect.poll(() => heldBy(replica, queue)).toBe(89);
    const bytes = await replica.metric('hopgate_held_bytes');
    expect([bytes > MAX_HELD_BYTES / 8, bytes <= MAX_HELD_BYTES / 4 + 100]).toEqual([true, true]);
    await replica.settle('nack', queue, first);
    await ledger.work([replica], queue, names.length);
    expect(ledger.faults).toEqual([]);
  });
});

it('restores the order after a consumer has taken and returned only the first of the returned messages', async () => {
  const replica = await world.start(env);
  const queue = await orderedQueue(world, [replica], QUORUM);
  const names = interleaved('a', 6);
  await sendKeyed(world.amqp, queue, names);
  for (const count of [6, 2, 1]) {
    await world.amqp.with(async (channel) => {
      const received = [];
      await channel.basicQos({ prefetchCount: count });
      await channel.basicConsume({ queue }, (message) => void received.push(message));
      await until(() => received.length === count);
    });
    await expect.poll(() => world.amqp.depth(queue)).toBe(6);
  }
  const ledger = new OrderLedger();
  await ledger.work([replica], queue, names.length, { workers: 1 });
  expect(ledger.faults).toEqual([]);
});

it.each([
  ['its own limit', { 'x-delivery-limit': 2 }, 5],
  ['a limit of 0', { 'x-delivery-limit': 0 }, 2],
  ['the default limit', {}, 23],
])('loses no waiting message to %s, however often the owner is cut off', async (_, args, cuts) => {
  const replica = await world.startBehindProxy(env);
  const queue = await orderedQueue(world, [replica], { ...QUORUM, ...args });
  const names = interleaved('a', 12);
  await sendKeyed(world.amqp, queue, names);
  const seen = new Set();
  for (let cut = 0; cut < cuts; cut++) {
    seen.add(...namesOf(await pullSome(replica, queue)));
    replica.proxy.cut();
  }
  while (!seen.has(names.at(-1))) {
    const deliveries = await pullSome(replica, queue);
    seen.add(...namesOf(deliveries));
    await replica.settle('ack', queue, deliveries);
  }
  expect([...seen]).toEqual(names);
});

it('moves a waiting message to the dead queue if a shutdown would make the broker drop it', async () => {
  const replica = await world.start(env);
  const queue = await orderedQueue(world, [replica], { ...QUORUM, 'x-delivery-limit': 0 });
  await sendKeyed(world.amqp, queue, ['a0', 'a1']);
  await replica.settle('nack', queue, await replica.pull(queue));
  expect(await replica.stop()).toBe(0);
  expect([await world.amqp.bodies(`${queue}.dead`), await world.amqp.depth(queue)]).toEqual([['a0'], 1]);
});

it('serves one pull at a time if the broker user may not create the lock', async () => {
  const queue = await world.queue(SINGLE_ACTIVE);
  const CONFIG_FILE = scratchFile('config.yaml', stringify({ queues: [{ name: queue, orderBy: 'header.key' }] }));
  const AMQP_URL = await world.user({ configure: `^(${queue}|hopgate\\.(?!order).*)$` });
  const replica = await world.start({ AMQP_URL, CONFIG_FILE });
  await sendKeyed(world.amqp, queue, ['a0', 'a1', 'b0']);
  expect([namesOf(await replica.pull(queue, NOW)), await replica.pull(queue, NOW)]).toEqual([['a0'], []]);
});

it('does not treat a queue as empty while its look-ahead is in a replica that it has not heard from', async () => {
  const owner = await world.start({ ...env, AMQP_URL: `${world.url}?heartbeat=120` });
  const queue = await orderedQueue(world, [owner]);
  await sendKeyed(world.amqp, queue, ['a0', 'a1', 'a2']);
  await pullSome(owner, queue);
  await expect.poll(() => heldBy(owner, queue)).toBe(2);
  process.kill(owner.pid, 'SIGSTOP');
  const newcomer = await world.start(env);
  await expect.poll(async () => (await newcomer.get(`/v1/queues/${queue}/controls`)).body).toHaveProperty('orderBy');
  const [deleteIfEmpty, purge] = [
    () => newcomer.delete(`/v1/queues/${queue}?ifEmpty`),
    () => newcomer.post(`/v1/queues/${queue}/purge`),
  ];
  expect([await deleteIfEmpty(), await purge()].map(verdict)).toEqual([
    '503 broker-unavailable',
    '503 broker-unavailable',
  ]);
  process.kill(owner.pid, 'SIGCONT');
  await expect.poll(async () => verdict(await deleteIfEmpty())).toBe('409 topology-conflict');
  expect((await purge()).body).toEqual({ purged: 2 });
});

import { beforeAll, describe, expect, it } from 'vitest';
import {
  heldBy,
  interleaved,
  namesOf,
  orderedQueue,
  OrderLedger,
  QUEUE_TYPES,
  sendKeyed,
  setControls,
  setEverywhere,
} from '../../support/ordered.js';
import { Postgres } from '../../support/postgres.js';
import { scratchFolder } from '../../support/scratch.js';
import { until } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld, verdict } from '../../support/world.js';

const TIMEOUT_MS = 9000;
const LONG = { leaseMs: 600_000 };
// Before RabbitMQ 4.3, a channel checks its deliveries for timeouts only once a minute by default.
const environment = { RABBITMQ_SERVER_START_ARGS: '-rabbit channel_tick_interval 100' };
const world = useWorld({ env: false, ownBroker: { environment } });
const replicas = [];
beforeAll(async () => {
  const env = { DATABASE_URL: await world.database() };
  replicas.push(...(await Promise.all([world.start(env), world.start(env)])));
});

async function duringAlarm(work) {
  const probe = await world.queue();
  await world.broker.alarm('memory', true);
  const blocked = (replica) => async () => (await replica.publish(probe, { body: 0 })).body.code === 'broker-blocked';
  try {
    for (const replica of replicas) await until(blocked(replica));
    await work();
  } finally {
    await world.broker.alarm('memory', false);
    for (const replica of replicas) await until(async () => !(await blocked(replica)()));
  }
}

describe('during a broker alarm', () => {
  it('resumes a queue on every replica', async () => {
    const [[one, other], queue] = [replicas, await world.queue()];
    await world.amqp.send(queue, 1);
    await setEverywhere(replicas, queue, { paused: true });
    await duringAlarm(async () => {
      const waiting = other.pull(queue, { waitMs: 60_000 });
      await setControls(one, queue, { paused: false });
      expect(statuses(await other.settle('ack', queue, await waiting))).toEqual([200]);
    });
  });

  it('serves an ordered queue on its owner, and applies the settlements of the others afterwards', async () => {
    const [[owner, other], queue] = [replicas, await orderedQueue(world, replicas)];
    await sendKeyed(world.amqp, queue, interleaved('ab', 2));
    const [a0, b0] = [await owner.pull(queue, LONG), await other.pull(queue, LONG)];
    await duringAlarm(async () => {
      expect(verdict(await other.post(`/v1/queues/${queue}/pull`))).toBe('503 broker-blocked');
      expect(statuses(await other.settle('extend', queue, b0, LONG))).toEqual([200]);
      expect(await other.settle('ack', queue, b0)).toMatchObject([{ code: 'broker-blocked' }]);
      expect(statuses(await owner.settle('retry', queue, a0, { delayMs: 0 }))).toEqual([200]);
      await owner.settle('ack', queue, await owner.pull(queue));
      expect(namesOf(await owner.pull(queue, { max: 10, ...LONG }))).toEqual(['a1']);
    });
    expect(namesOf(await other.pull(queue))).toEqual(['b1']);
  });

  it('lets any replica become the owner of an ordered queue that has none', async () => {
    const queue = await orderedQueue(world, replicas);
    await sendKeyed(world.amqp, queue, interleaved('ab', 2));
    await duringAlarm(async () => expect(namesOf(await replicas[1].pull(queue, { max: 10 }))).toEqual(['a0', 'b0']));
  });
});

it.each(QUEUE_TYPES)('keeps each key of a %s queue in order through a broker restart', async (_, args) => {
  const [queue, ledger] = [await orderedQueue(world, replicas, args), new OrderLedger()];
  const names = interleaved('abcdef', 30);
  await sendKeyed(world.amqp, queue, names);
  let restart;
  const onFinished = (count) => count >= 60 && void (restart ??= world.broker.stop().then(world.broker.start));
  await ledger.work(replicas, queue, names.length, { onFinished });
  await restart;
  expect(ledger.faults).toEqual([]);
});

// The queue's own timeout applies from RabbitMQ 3.12 to 4.2.
it('keeps a waiting message and its attempts for longer than the consumer timeout', async () => {
  const replica = await world.start({
    DATABASE_URL: await world.database(),
    MANAGEMENT_URL: world.broker.managementUrl,
  });
  const queue = await orderedQueue(world, [replica], { ...QUORUM, 'x-consumer-timeout': TIMEOUT_MS });
  await sendKeyed(world.amqp, queue, ['a0', 'a1']);
  await replica.settle('retry', queue, await replica.pull(queue), { delayMs: TIMEOUT_MS + 2000 });
  const again = await replica.pull(queue, { waitMs: 60_000 });
  expect([again, await heldBy(replica, queue)]).toMatchObject([[{ type: 'a0', attempt: 2 }], 1]);
  expect(replica.run.output).not.toContain('consumer timeout');
});

it('fails a pull on a stalled ordered queue, and still lets it be paused', async () => {
  const queue = await orderedQueue(world, replicas);
  world.later(await world.broker.stall(world.vhost, queue));
  const answers = await Promise.all(replicas.map((each) => each.post(`/v1/queues/${queue}/pull`, { waitMs: 0 })));
  expect(answers.map(verdict)).toEqual(['429 overloaded', '429 overloaded']);
  expect(await setControls(replicas[0], queue, { paused: true })).toMatchObject({ paused: true });
});

it('keeps the controls while the database is away, and gives them to a new replica', async () => {
  const postgres = await Postgres.start();
  world.later(() => postgres.remove());
  const { amqp, start } = await world.ownVhost();
  const env = { DATABASE_URL: postgres.url };
  const first = await start(env);
  for (const queue of ['paused', 'deleted', 'limited']) await amqp.send(await amqp.queue(queue), 1, 2);
  for (const queue of ['paused', 'deleted']) await setControls(first, queue, { paused: true });
  await setControls(first, 'limited', { ratePerSecond: 0.001 });
  await postgres.kill();

  const second = await start(env);
  for (const replica of [first, second]) expect(await replica.pull('paused', { waitMs: 0 })).toEqual([]);
  expect(bodiesOf(await second.pull('limited', { max: 2 }))).toEqual([1]);
  expect(verdict(await second.put('/v1/queues/paused/controls', { paused: false }))).toBe('503 database-unavailable');
  expect((await second.delete('/v1/queues/deleted')).status).toBe(200);
  await amqp.send(await amqp.queue('deleted'), 3);
  await postgres.start();
  expect(bodiesOf(await first.pull('deleted', { waitMs: 60_000 }))).toEqual([3]);
  expect(await first.pull('paused', { waitMs: 0 })).toEqual([]);
});

it('keeps a pause in the embedded database through a restart', async () => {
  const [queue, options] = [await world.queue(), { cwd: scratchFolder(), words: ['--local-broker'] }];
  await world.amqp.send(queue, 1);
  const first = await world.start({}, options);
  await setControls(first, queue, { paused: true, ratePerSecond: 0.5 });
  await first.stop();
  const second = await world.start({}, options);
  expect(await second.pull(queue, { waitMs: 0 })).toEqual([]);
  expect(await setControls(second, queue, { paused: false })).toEqual({ paused: false, ratePerSecond: 0.5 });
  expect(bodiesOf(await second.pull(queue))).toEqual([1]);
});

import { beforeAll, describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { commandLine } from '../../support/command-line.js';
import { runToEnd } from '../../support/gateway.js';
import { QUEUE_TYPES, setControls, setEverywhere, SINGLE_ACTIVE } from '../../support/ordered.js';
import { query } from '../../support/postgres.js';
import { startReloading } from '../../support/reloading.js';
import { scratchFile } from '../../support/scratch.js';
import { range } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, STREAM, unique, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const replicas = [];
let env;
beforeAll(async () => {
  env = { DATABASE_URL: await world.database() };
  replicas.push(...(await Promise.all([world.start(env), world.start(env)])));
});

const pathOf = (queue) => `/v1/queues/${encodeURIComponent(queue)}/controls`;
const controlsOf = async (replica, queue) => (await replica.get(pathOf(queue))).body;

it('sets only the fields that are given, and clears one with null', async () => {
  const [[one, other], queue] = [replicas, await world.queue(SINGLE_ACTIVE)];
  expect(await controlsOf(one, queue)).toEqual({ paused: false });
  await Promise.all([setControls(one, queue, { ratePerSecond: 0.5 }), setControls(other, queue, { paused: true })]);
  const all = { paused: true, ratePerSecond: 0.5, orderBy: 'header.é "x"' };
  expect(await setControls(one, queue, { orderBy: all.orderBy })).toEqual(all);
  expect(await setControls(other, queue, {})).toEqual(all);
  expect(await controlsOf(await world.start(env), queue)).toEqual(all);
  expect(await other.metric(`hopgate_queue_paused{queue="${queue}"}`)).toBe(1);
  expect(await setControls(other, queue, { paused: null, ratePerSecond: null, orderBy: null })).toEqual({
    paused: false,
  });
  expect(await other.metric(`hopgate_queue_paused{queue="${queue}"}`)).toBe(0);
  expect(await query(env.DATABASE_URL, 'select from hopgate_queue_controls')).toEqual([]);
});

it('stores the controls of a queue whose name PostgreSQL cannot hold as text', async () => {
  const queue = await world.amqp.queue("a\0'😀");
  expect((await replicas[0].put(pathOf(queue), { paused: true })).body).toEqual({ paused: true });
  await expect.poll(() => controlsOf(replicas[1], queue)).toEqual({ paused: true });
});

it('refuses controls that cannot apply', async () => {
  const [[one], queue] = [replicas, await world.queue()];
  const invalid = [
    ...[0, -1, '10', 1e7].map((ratePerSecond) => ({ ratePerSecond })),
    ...['', 'header.', 'headers.x', 'body.id', 7, `header.${'x'.repeat(256)}`].map((orderBy) => ({ orderBy })),
    { paused: 'yes' },
    { pause: true },
  ];
  for (const body of invalid) expect(verdict(await one.put(pathOf(queue), body))).toBe('400 invalid-request');
  const autoDelete = await world.queue(SINGLE_ACTIVE, { autoDelete: true });
  const answers = [
    await one.put(pathOf(queue), { orderBy: 'routingKey', paused: true }),
    await one.put(pathOf(autoDelete), { orderBy: 'routingKey' }),
    await one.put(pathOf(await world.queue(STREAM)), { paused: true }),
    await one.put(pathOf('none'), { paused: true }),
    await one.get(pathOf('none')),
  ];
  expect(answers.map(verdict)).toEqual([
    ...Array(3).fill('409 wrong-queue-type'),
    ...Array(2).fill('404 queue-not-found'),
  ]);
  expect(await controlsOf(one, queue)).toEqual({ paused: false });
});

it('removes the controls of a queue that is deleted through the gateway', async () => {
  const [[one, other], queue] = [replicas, await world.queue()];
  await setEverywhere(replicas, queue, { paused: true });
  await other.delete(`/v1/queues/${queue}`);
  await other.put(`/v1/queues/${queue}`);
  expect(await controlsOf(other, queue)).toEqual({ paused: false });
  await expect.poll(() => controlsOf(one, queue)).toEqual({ paused: false });
});

describe('in the config file', () => {
  it('need no database, and apply when the file changes', async () => {
    const queue = await world.queue();
    const { gateway, change } = await startReloading(world, { queues: [{ name: queue, paused: true }] });
    await world.amqp.send(queue, 1);
    expect(await gateway.pull(queue, { waitMs: 0 })).toEqual([]);
    expect((await gateway.put(pathOf(queue), { paused: false })).body).toMatchObject({
      code: 'not-configured',
      detail: expect.stringContaining('DATABASE_URL'),
    });
    const waiting = gateway.pull(queue, { waitMs: 60_000 });
    await change({ queues: [] });
    expect(bodiesOf(await waiting)).toEqual([1]);
  });

  it('win over the API, except that either can pause', async () => {
    const [open, closed] = [await world.queue(), await world.queue()];
    const queues = [
      { name: open, paused: false, ratePerSecond: '${RATE}' },
      { name: closed, paused: true },
    ];
    const { gateway } = await startReloading(world, { queues }, { ...env, RATE: '2.5' });
    expect([
      await setControls(gateway, open, { paused: true, ratePerSecond: 9 }),
      await setControls(gateway, closed, { paused: false, ratePerSecond: 9 }),
    ]).toEqual([
      { paused: true, ratePerSecond: 2.5 },
      { paused: true, ratePerSecond: 9 },
    ]);
  });

  it('make `hopgate resume` fail if they pause the queue', async () => {
    const [open, closed] = [await world.queue(), await world.queue()];
    const { gateway } = await startReloading(world, { queues: [{ name: closed, paused: true }] }, env);
    const hopgate = (...words) => commandLine(world)(words, { env: { HOPGATE_URL: gateway.url } }).ended;
    expect((await hopgate('pause', open)).lines()).toEqual([{ paused: true }]);
    expect((await hopgate('resume', open)).lines()).toEqual([{ paused: false }]);
    expect(await hopgate('resume', closed)).toMatchObject({ code: 1, stderr: expect.stringContaining('CONFIG_FILE') });
  });

  it('log an error for an orderBy that cannot apply, and ignore it', async () => {
    const queue = await world.queue();
    const { gateway } = await startReloading(world, { queues: [{ name: queue, orderBy: 'routingKey' }] });
    const errors = () => gateway.logs.filter(({ level }) => level === 'error');
    await expect.poll(errors).toMatchObject([{ queue, error: expect.stringContaining('single active consumer') }]);
    await world.amqp.send(queue, 1, 2);
    expect(bodiesOf(await gateway.pull(queue, { max: 2 }))).toEqual([1, 2]);
    expect([await controlsOf(gateway, queue), errors().length]).toEqual([{ paused: false }, 1]);
    // The world fails a test whose gateway has logged an error.
    gateway.run.output = '';
  });

  it.each([
    [{ name: 'a', ratePerSecond: 0 }, /line 3: queues\[0\]\.ratePerSecond must be a number from/],
    [{ name: 'a', orderby: 'routingKey' }, /did you mean orderBy\?/],
    [{ name: 'hopgate.x', paused: true }, /is reserved/],
  ])('stop the start if an entry is %j', async (entry, message) => {
    const CONFIG_FILE = scratchFile('config.yaml', stringify({ queues: [entry] }));
    expect(await runToEnd({ CONFIG_FILE })).toEqual({ code: 1, output: expect.stringMatching(message) });
  });
});

describe.each([
  ...QUEUE_TYPES.map(([type, args]) => [type, args, {}]),
  ['single active consumer', SINGLE_ACTIVE, {}],
  ['ordered', SINGLE_ACTIVE, { orderBy: 'header.key' }],
])('a paused %s queue', (_, args, controls) => {
  it('hands out nothing, lets running jobs finish, and continues in order when it is resumed', async () => {
    const [[one, other], queue] = [replicas, await world.queue(args)];
    await setEverywhere(replicas, queue, controls);
    await world.amqp.send(queue, 'running');
    const running = await one.pull(queue, { leaseMs: 600_000 });
    const waiting = other.pull(queue, { waitMs: 60_000 });
    await expect.poll(() => other.metric('hopgate_waiting_polls')).toBe(1);
    await setEverywhere(replicas, queue, { paused: true });
    const extended = await other.settle('extend', queue, running, { leaseMs: 600_000 });
    expect(statuses([...extended, ...(await other.settle('ack', queue, running))])).toEqual([200, 200]);

    await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
    for (const body of range(3)) expect((await one.publish(queue, { body })).status).toBe(200);
    expect([await one.pull(queue, { waitMs: 0 }), await other.pull(queue, { waitMs: 300 })]).toEqual([[], []]);
    expect(await world.amqp.depth(queue)).toBe(3);
    await setControls(one, queue, { paused: false });
    expect(await waiting).toMatchObject([{ body: 0, redelivered: false }]);
  });

  it('keeps an event stream open, and within its prefetch', async () => {
    const [[one, other], queue] = [replicas, await world.queue(args)];
    await setEverywhere(replicas, queue, controls);
    const events = await other.subscribe(`/v1/queues/${queue}/events?prefetch=2&leaseMs=600000`);
    world.later(events.close);
    await world.amqp.send(queue, 0);
    await events.received(1);
    await setEverywhere(replicas, queue, { paused: true });
    await one.settle('ack', queue, events.messages);
    await expect.poll(() => world.amqp.consumers(queue)).toBe(0);
    await world.amqp.send(queue, 1, 2, 3);
    expect([await one.pull(queue, { waitMs: 300 }), events.messages.length]).toEqual([[], 1]);
    await setControls(one, queue, { paused: false });
    await events.received(3);
    expect(await one.get(`/v1/queues/${queue}`).then(({ body }) => body.ready + (body.held ?? 0))).toBe(1);
    await one.settle('ack', queue, events.messages.slice(1));
    expect([bodiesOf(await events.received(4)), events.named('ready').length]).toEqual([[0, 1, 2, 3], 1]);
  });
});

it('does not delete an auto-delete queue by pausing its event stream', async () => {
  const [[one], queue] = [replicas, await world.queue({}, { autoDelete: true })];
  const events = await one.subscribe(`/v1/queues/${queue}/events?prefetch=1`);
  world.later(events.close);
  await setControls(one, queue, { paused: true });
  await world.amqp.send(queue, 1, 2);
  expect([await one.pull(queue, { waitMs: 300 }), events.messages]).toEqual([[], []]);
  await setControls(one, queue, { paused: false });
  expect(bodiesOf(await events.received(1))).toEqual([1]);
});

it('lets an operator peek at, move and redrive the messages of a paused queue, and AMQP clients consume them', async () => {
  const [[one], queue, to] = [replicas, await world.amqp.queue(`${unique()}.dead`), await world.queue()];
  await world.amqp.send(queue, 1, 2, 3);
  await setControls(one, queue, { paused: true });
  expect(bodiesOf((await one.post(`/v1/queues/${queue}/peek`)).body.messages)).toEqual([1, 2, 3]);
  expect((await one.post(`/v1/queues/${queue}/move`, { to, max: 1 })).body).toEqual({ moved: 1 });
  const source = await world.amqp.queue(queue.replace('.dead', ''));
  expect((await one.post(`/v1/queues/${source}/redrive`, { max: 1 })).body).toEqual({ moved: 1 });
  expect(await world.amqp.bodies(queue)).toEqual([3]);
});

it.each([
  ['classic', {}],
  ['quorum', { ...QUORUM, 'x-delivery-limit': 0 }],
])('keeps a paused %s queue from expiring while a pull waits, and drops no message', async (_, args) => {
  const [[one], queue] = [replicas, await world.queue({ ...args, 'x-expires': 8000 })];
  await world.amqp.send(queue, 1);
  await setControls(one, queue, { paused: true });
  const waiting = one.pull(queue, { waitMs: 60_000 });
  const witness = await world.queue({ ...QUORUM, 'x-expires': 9000 });
  await expect.poll(() => world.listed('queues')).not.toContain(witness);
  await setControls(one, queue, { paused: false });
  expect(bodiesOf(await waiting)).toEqual([1]);
});

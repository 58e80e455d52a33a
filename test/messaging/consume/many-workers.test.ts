import { setMaxListeners } from 'node:events';
import { describe, expect, it } from 'vitest';
import { BASIC_CONSUME, BASIC_DELIVER, BASIC_QOS } from '../../support/proxy.js';
import { range } from '../../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld } from '../../support/world.js';

const world = useWorld();
const sorted = (bodies) => bodies.toSorted((a, b) => a - b);

/** Lists the consumers that the gateway starts on a queue from now on, each with the unused part of its prefetch. */
function watchConsumers({ proxy }, queue) {
  const [consumers, prefetches, newest] = [[], new Map(), new Map()];
  proxy.watch('hopgate consume', ({ method, channel, fields }) => {
    if (method === BASIC_QOS) prefetches.set(channel, fields.readUInt16BE(4));
    if (method === BASIC_DELIVER && newest.has(channel)) newest.get(channel).credit--;
    if (method !== BASIC_CONSUME) return;
    newest.set(channel, { credit: prefetches.get(channel) });
    if (fields.includes(queue)) consumers.push(newest.get(channel));
  });
  return consumers;
}

/** Starts a gateway that knows that the queue has a backlog. Its pulls wait until `gateway.proxy.restore()`. */
async function heldUp(args, count) {
  const gateway = await world.startBehindProxy();
  const queue = await world.queue(args);
  await world.amqp.send(queue, 'first', 'second', ...range(count));
  await gateway.pull(queue, { max: 2, leaseMs: 600_000 });
  gateway.proxy.silence('hopgate consume');
  const start = async (pulls, request, signal) => {
    const before = await gateway.metric('hopgate_waiting_polls');
    const pull = async () => (await gateway.fast(`/v1/queues/${queue}/pull`, request, signal)).body.messages;
    const answers = Promise.all(range(pulls).map(() => pull().catch(() => 'left')));
    await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(before + pulls);
    return { answers };
  };
  return { gateway, queue, start };
}

describe.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('concurrent pulls on a %s queue', (_, args) => {
  it('share fetches from the broker, and fetch only the messages that they return', async () => {
    const { gateway, queue, start } = await heldUp(args, 400);
    const consumers = watchConsumers(gateway, queue);
    const [ones, threes] = [await start(100, {}), await start(20, { max: 3 })];
    gateway.proxy.restore();
    const answers = [...(await ones.answers), ...(await threes.answers)];
    expect(answers.map(({ length }) => length)).toEqual([...Array(100).fill(1), ...Array(20).fill(3)]);
    expect(sorted(bodiesOf(answers.flat()))).toEqual(range(160));
    expect(consumers.length).toSatisfy((consumes) => consumes > 0 && consumes < 30);
    expect(new Set(statuses(await gateway.settle('ack', queue, answers.flat())))).toEqual(new Set([200]));
    const rest = await world.amqp.drain(queue);
    expect([rest.length, rest.filter(({ redelivered }) => redelivered)]).toEqual([240, []]);
  });

  it('fetch nothing for clients that have disconnected', async () => {
    const { gateway, queue, start } = await heldUp(args, 600);
    const leaving = new AbortController();
    setMaxListeners(0, leaving.signal);
    // These pulls are too large to be grouped. They occupy every fetch slot, so the later pulls must wait.
    const early = await start(8, { max: 65 });
    await start(40, {}, leaving.signal);
    const late = await start(10, {});
    leaving.abort();
    await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(18);
    gateway.proxy.restore();
    await Promise.all([early.answers, late.answers]);
    const rest = await world.amqp.drain(queue);
    expect([rest.length, rest.filter(({ redelivered }) => redelivered)]).toEqual([70, []]);
  });

  it('all end when their clients disconnect during a fetch, and lose no message', async () => {
    const { gateway, queue, start } = await heldUp(args, 100);
    const leaving = new AbortController();
    setMaxListeners(0, leaving.signal);
    const { answers } = await start(40, {}, leaving.signal);
    leaving.abort();
    await answers;
    gateway.proxy.restore();
    await expect.poll(() => gateway.metric('hopgate_waiting_polls')).toBe(0);
    await expect.poll(() => world.amqp.depth(queue)).toBe(100);
  });

  it('keep waiting if another consumer has taken the messages that were counted', async () => {
    const { gateway, queue, start } = await heldUp(args, 100);
    await world.amqp.drain(queue);
    const [patient, hasty] = [await start(40, { waitMs: 60_000 }), await start(20, { waitMs: 0 })];
    gateway.proxy.restore();
    expect((await hasty.answers).flat()).toEqual([]);
    await world.amqp.send(queue, ...range(40));
    expect(sorted(bodiesOf((await patient.answers).flat()))).toEqual(range(40));
  });
});

it.each([
  ['classic', {}, {}],
  ['quorum', QUORUM, {}],
  ['auto-delete', {}, { autoDelete: true }],
])('delivers each job of a %s queue once to one of many workers, while more jobs arrive', async (_, args, options) => {
  const queue = await world.queue(args, options);
  await world.amqp.send(queue, ...range(600));
  const done = [];
  let unclaimed = 900;
  const work = async () => {
    let ack = [];
    while (unclaimed-- > 0) {
      const { messages, acked } = (await world.gateway.fast(`/v1/queues/${queue}/pull`, { ack, waitMs: 60_000 })).body;
      expect(statuses(acked)).toEqual(ack.map(() => 200));
      done.push(...messages);
      ack = messages.map(({ receipt }) => receipt);
    }
    await world.gateway.fast(`/v1/queues/${queue}/ack`, { receipts: ack });
  };
  const working = Promise.all(range(48).map(work));
  for (const n of range(30)) await world.amqp.send(queue, ...range(10).map((each) => 600 + 10 * n + each));
  await working;
  expect([sorted(bodiesOf(done)), done.filter(({ redelivered }) => redelivered)]).toEqual([range(900), []]);
  expect(await world.gateway.metric(`hopgate_settled_total{queue="${queue}",action="ack"}`)).toBe(900);
});

it('groups pulls only for messages that are certain to arrive, so that a quorum queue redelivers none', async () => {
  const gateway = await world.startBehindProxy();
  const queue = await world.queue(QUORUM);
  const consumers = watchConsumers(gateway, queue);
  // A basic.cancel does not prove that credit was unused. The broker can report a count of 0 before it writes the
  // deliveries.
  const withCreditLeft = () => consumers.filter(({ credit }) => credit !== 0);
  const pull = async () => (await gateway.fast(`/v1/queues/${queue}/pull`, { waitMs: 60_000, autoAck: true })).body;
  const done = [];
  let unclaimed = 1200;
  const work = async () => {
    while (unclaimed-- > 0) done.push(...(await pull()).messages);
  };
  const working = Promise.all(range(48).map(work));
  // Each wave is smaller than the number of workers, so they compete for its last messages.
  for (const wave of range(40)) {
    await world.amqp.send(queue, ...range(30).map((n) => 30 * wave + n));
    await expect.poll(() => done.length, { interval: 5 }).toBe(30 * (wave + 1));
  }
  await working;
  expect([withCreditLeft(), done.filter(({ redelivered }) => redelivered)]).toEqual([[], []]);
  // Check that the test can detect unused credit.
  const waiting = pull();
  await expect.poll(withCreditLeft).toEqual([{ credit: 1 }]);
  await world.amqp.send(queue, 'last');
  await waiting;
});

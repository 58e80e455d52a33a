import { expect, it } from 'vitest';
import { Senders } from '../../support/senders.js';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false, ownBroker: {} });
const THROTTLED = '429 overloaded no';
// The sum of a shared channel's window, a dedicated channel's window and one probe message, at the default settings.
const MOST_MAYBES = 30 + 2000 + 1;

async function stall(...queues) {
  const resume = await world.broker.stall(world.vhost, ...queues);
  world.later(resume);
  return resume;
}

function sendTo(gateway, target, options) {
  const senders = new Senders(gateway, `/v1/${target}/publish`, options);
  world.later(senders.stop);
  return senders;
}

/** Consumes all of a queue's messages, which is faster than one basic.get for each. */
async function storedIn(queue) {
  const depth = await world.amqp.depth(queue);
  const messages = await world.amqp.collect(queue);
  await until(() => messages.length >= depth);
  return messages.map(({ body }) => body);
}

async function expectTruth(senders, queue) {
  const stored = new Set(await storedIn(queue));
  expect(senders.numbers('200').filter((n) => !stored.has(n))).toEqual([]);
  expect(senders.numbers('no').filter((n) => stored.has(n))).toEqual([]);
}

/** Declares an exchange that routes `slow.#` to a queue of the given type, and `fine.#` to a healthy queue. */
async function twoRoutes(type = QUORUM) {
  const { exchange, queue: healthy } = await world.route('topic', 'fine.#');
  const slow = await world.queue(type);
  await world.amqp.bind(slow, exchange, 'slow.#');
  return { exchange, healthy, slow };
}

it('serves a healthy queue while a busy quorum queue stalls, and reports correct results to publishers', async () => {
  const gateway = await world.start();
  const [slow, healthy] = [await world.queue(QUORUM), await world.queue()];
  const flood = sendTo(gateway, `queues/${slow}`, { clients: 8, batch: 100 });
  const trickle = sendTo(gateway, `queues/${slow}`, { everyMs: 50, fields: () => ({ type: 'trickle' }) });
  const bystander = sendTo(gateway, `queues/${healthy}`, { everyMs: 20 });
  await flood.untilMore(1000, '200');
  const resume = await stall(slow);

  // The test waits until the messages in flight time out, and then until the probe message times out.
  await flood.untilMore(1, 'maybe');
  await flood.untilMore(1, THROTTLED);
  const maybes = () => flood.count('maybe') + trickle.count('maybe');
  const before = maybes();
  await until(() => maybes() > before);
  await until(async () => (await gateway.metric('hopgate_publishes_in_flight')) < 30);
  const settled = maybes();
  await flood.untilMore(10_000, THROTTLED);
  const refusal = await gateway.post(`/v1/queues/${slow}/publish/batch`, { messages: [{ body: -1 }, { body: -2 }] });
  expect([verdict(refusal), refusal.headers['retry-after']]).toEqual([THROTTLED, '1']);
  expect(refusal.body.detail).toContain(`The queue "${slow}" is not keeping up`);
  expect(
    await gateway.metric(`hopgate_publish_throttled_total{exchange="amq.default",queue="${slow}"}`),
  ).toBeGreaterThan(10_000);
  expect(gateway.logs).toContainEqual(expect.objectContaining({ level: 'warn', queue: slow }));

  await resume();
  await flood.untilMore(1000, '200');
  await Promise.all([flood, trickle, bystander].map(({ stop }) => stop()));
  expect(bystander.kinds).toEqual(['200']);
  expect(flood.kinds).toEqual(['200', THROTTLED, '504 confirm-timeout maybe']);
  expect(maybes()).toBeLessThanOrEqual(Math.min(settled + 1, MOST_MAYBES));
  expect(await gateway.metric('hopgate_broker_reconnects_total')).toBe(0);
  await expectTruth(bystander, healthy);
});

it.each([
  ['quorum', QUORUM],
  ['classic', {}],
])('sends at most one small window to a stalled %s queue, and recovers automatically', async (_, type) => {
  const gateway = await world.start();
  const [slow, healthy] = [await world.queue(type), await world.queue()];
  const resume = await stall(slow);
  const trickle = sendTo(gateway, `queues/${slow}`, { everyMs: 10 });
  const bystander = sendTo(gateway, `queues/${healthy}`, { clients: 2, batch: 100, everyMs: 100 });
  await trickle.untilMore(100, THROTTLED);

  await resume();
  await trickle.untilMore(50, '200');
  await Promise.all([trickle.stop(), bystander.stop()]);
  expect(bystander.kinds).toEqual(['200']);
  expect(trickle.numbers(THROTTLED)[0]).toBeLessThanOrEqual(30);
  await expectTruth(trickle, slow);
});

it('isolates the routing keys of one exchange from each other, also through a second exchange', async () => {
  const gateway = await world.start();
  const { exchange, slow } = await twoRoutes();
  const front = await world.exchange();
  await world.amqp.with((channel) => channel.exchangeBind({ destination: exchange, source: front, routingKey: '#' }));
  const resume = await stall(slow);
  const to = (name, prefix, options) =>
    sendTo(gateway, `exchanges/${name}`, { fields: (n) => ({ routingKey: `${prefix}.${n % 20}` }), ...options });
  const stalled = [exchange, front].map((name) => to(name, 'slow', { everyMs: 10 }));
  const bystanders = [exchange, front].flatMap((name) => [
    to(name, 'fine', { everyMs: 20 }),
    to(name, 'fine', { batch: 50, everyMs: 100 }),
  ]);
  await Promise.all(stalled.map((senders) => senders.untilMore(100, THROTTLED)));
  expect(stalled[0].lastRefusal.body.detail).toMatch(`A queue bound to "${exchange}" for the routing key "slow.`);
  expect(await gateway.metric(`hopgate_publish_throttled_total{exchange="${front}",queue=""}`)).toBeGreaterThan(0);

  await resume();
  await Promise.all([...stalled, ...bystanders].map(({ stop }) => stop()));
  expect(bystanders.map(({ kinds }) => kinds)).toEqual(Array(4).fill(['200']));
});

it('identifies the slow key in batches with mixed keys, and then sends the other messages in order', async () => {
  const gateway = await world.start({ CONFIRM_TIMEOUT_MS: 6000 });
  const { exchange, healthy, slow } = await twoRoutes();
  const keyOf = (n) => ['fine.a', 'fine.b', 'slow.a'][n % 3];
  const publish = (first) =>
    gateway.post(`/v1/exchanges/${exchange}/publish/batch`, {
      messages: range(9).map((n) => ({ routingKey: keyOf(n), body: first + n })),
    });
  await stall(slow);
  const bystander = sendTo(gateway, `exchanges/${exchange}`, {
    everyMs: 20,
    fields: () => ({ routingKey: 'fine.a', type: 'single' }),
  });
  const mixed = sendTo(gateway, `exchanges/${exchange}`, {
    batch: 9,
    everyMs: 200,
    fields: (n) => ({ routingKey: keyOf(n) }),
  });
  await until(
    async () =>
      gateway.logs.some(({ routingKey }) => routingKey === 'slow.a') ||
      mixed.lastRefusal?.body.results?.[2].detail?.includes('"slow.a"'),
  );
  await Promise.all([mixed.stop(), bystander.stop()]);

  const { status, body, headers } = await publish(-100);
  expect([status, headers['retry-after']]).toEqual([207, '1']);
  expect(statuses(body.results)).toEqual(range(9).map((n) => (n % 3 === 2 ? 429 : 200)));
  expect(bystander.kinds).toEqual(['200']);
  expect((await storedIn(healthy)).filter((n) => n < 0)).toEqual([-100, -99, -97, -96, -94, -93]);
});

it('limits the effect of thousands of stalled keys to their own exchange', async () => {
  const gateway = await world.start();
  const { exchange, slow } = await twoRoutes({});
  const [other, queue] = [await world.route(), await world.queue()];
  const resume = await stall(slow);
  const known = sendTo(gateway, `exchanges/${exchange}`, { everyMs: 20, fields: () => ({ routingKey: 'fine' }) });
  const bystanders = [`exchanges/${other.exchange}`, `queues/${queue}`].map((to) =>
    sendTo(gateway, to, { everyMs: 20 }),
  );
  await known.untilMore(1, '200');
  const fields = (n) => ({ routingKey: `slow.${n}` });
  const floods = [
    { clients: 4, everyMs: 10 },
    { batch: 100, everyMs: 15 },
  ].map((options) => sendTo(gateway, `exchanges/${exchange}`, { fields, ...options }));
  await Promise.all(floods.map((flood) => flood.untilMore(1000, THROTTLED)));

  await resume();
  await Promise.all([known, ...floods, ...bystanders].map(({ stop }) => stop()));
  expect([known, ...bystanders].map(({ kinds }) => kinds)).toEqual(Array(3).fill(['200']));
});

it('splits a batch to the default exchange by queue', async () => {
  const gateway = await world.start();
  const [slow, healthy] = [await world.queue(QUORUM), await world.queue()];
  const resume = await stall(slow);
  const fields = (n) => ({ routingKey: n % 2 ? healthy : slow });
  const mixed = sendTo(gateway, 'exchanges/amq.default', { batch: 100, everyMs: 100, fields });
  await mixed.untilMore(200, THROTTLED);
  await resume();
  await mixed.stop();
  expect(new Set(mixed.verdicts.filter((_, n) => n % 2))).toEqual(new Set(['200']));
});

it.each([
  ['MAX_IN_FLIGHT', { MAX_IN_FLIGHT: 1000 }, 0],
  ['MAX_IN_FLIGHT_BYTES', { MAX_IN_FLIGHT_BYTES: 4_000_000, MAX_BODY_BYTES: 1_000_000 }, 2000],
])('serves the same caller’s healthy queue while a stalled one fills %s', async (_, env, padding) => {
  const gateway = await world.start(env);
  const [slow, healthy] = [await world.queue(), await world.queue()];
  const resume = await stall(slow);
  const fields = () => ({ headers: { pad: 'x'.repeat(padding) } });
  const flood = sendTo(gateway, `queues/${slow}`, { batch: 100, everyMs: 20, fields });
  const bystander = sendTo(gateway, `queues/${healthy}`, { batch: 120, fields });
  await until(() => flood.lastRefusal?.body.detail?.includes('not keeping up'));
  await resume();
  await Promise.all([flood.stop(), bystander.stop()]);
  expect(bystander.kinds).toEqual(['200']);
  await expectTruth(flood, slow);
});

it('frees budget for a healthy key when a stalled key of the same exchange has filled it', async () => {
  const gateway = await world.start({ MAX_IN_FLIGHT: 1000 });
  const { exchange, slow } = await twoRoutes({});
  const resume = await stall(slow);
  const to = (routingKey, options) =>
    sendTo(gateway, `exchanges/${exchange}`, { fields: () => ({ routingKey }), ...options });
  const [flood, bystander] = [to('slow', { batch: 100, everyMs: 20 }), to('fine', { batch: 50 })];
  await until(() => flood.lastRefusal?.body.detail?.includes('not keeping up'));
  await resume();
  await Promise.all([flood.stop(), bystander.stop()]);
  expect(bystander.kinds).toEqual(['200']);
  await expectTruth(flood, slow);
});

it('does not let an exchange with stalled keys use the last channels that max-channels allows', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({}, { 'max-channels': 40 }) });
  const [{ exchange, slow }, healthy] = [await twoRoutes({}), await world.queue()];
  const resume = await stall(slow);
  const flood = sendTo(gateway, `exchanges/${exchange}`, {
    everyMs: 20,
    fields: (n) => ({ routingKey: `slow.${n % 80}` }),
  });
  const bystander = sendTo(gateway, `queues/${healthy}`, { everyMs: 50 });
  await until(() => flood.lastRefusal?.body.detail.includes('No channel'));
  await bystander.untilMore(10);
  await resume();
  await Promise.all([flood.stop(), bystander.stop()]);
  expect(bystander.kinds).toEqual(['200']);
});

it('resumes publishing to a queue after a confirm is permanently lost', async () => {
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 2000 });
  const queue = await world.queue();
  const publish = async () => verdict(await gateway.publish(queue, { body: 1 }));
  await expect.poll(publish).toBe('200');
  const letThrough = gateway.proxy.holdConfirms();
  expect(await publish()).toBe('504 confirm-timeout maybe');
  letThrough({ dropHeld: true });
  await expect.poll(publish).toBe(THROTTLED);
  await expect.poll(publish).toBe('200');
});

it('slows down a flood of publishes without refusing any, and keeps each client’s messages in order', async () => {
  // A publish waits only for part of this timeout, so with the default the test would depend on the broker's speed.
  const gateway = await world.start({ PUBLISH_CONNECTIONS: 1, CONFIRM_TIMEOUT_MS: 120_000 });
  const queues = [await world.queue(QUORUM), await world.queue(QUORUM), await world.queue()];
  const floods = [
    sendTo(gateway, `queues/${queues[0]}`, { clients: 8, batch: 1000 }),
    // These queues have no dedicated connection for most of the test, and switch channels when they get one.
    ...queues.slice(1).map((queue) => sendTo(gateway, `queues/${queue}`, { batch: 200 })),
  ];
  await floods[0].untilMore(16_000);
  await floods[0].stop();
  await floods[1].untilMore(1000);
  await Promise.all(floods.map(({ stop }) => stop()));
  expect(floods.map(({ kinds }) => kinds)).toEqual(Array(3).fill(['200']));
  for (const n of [1, 2]) expect(await storedIn(queues[n])).toEqual(range(floods[n].sent));
  const stored = await storedIn(queues[0]);
  const placeOf = new Map(stored.map((n, place) => [n, place]));
  expect(stored.filter((n) => n % 1000 > 0 && placeOf.get(n - 1) > placeOf.get(n))).toEqual([]);
});

it('returns 429 for calls on a stalled queue instead of hanging, and keeps serving calls on other queues', async () => {
  const gateway = await world.start();
  const [slow, healthy] = [await world.queue(), await world.queue()];
  await world.amqp.send(slow, 'kept');
  await gateway.post(`/v1/queues/${slow}/ack`, { receipts: [] });
  const [{ receipt }] = await gateway.pull(slow);
  await gateway.post(`/v1/queues/${slow}/nack`, { receipts: [receipt] });
  const resume = await stall(slow);
  const declaring = gateway.put(`/v1/queues/${slow}`);
  const stuck = Promise.all(
    range(50).flatMap(() => [
      gateway.get(`/v1/queues/${slow}`),
      gateway.publish(slow, { body: 1, delayMs: 1 }),
      gateway.post(`/v1/queues/${slow}/pull`, { waitMs: 100, max: 2 }),
      gateway.post(`/v1/queues/${slow}/peek`),
    ]),
  );
  await until(async () => (await gateway.metric('hopgate_waiting_polls')) > 0);

  expect((await gateway.put(`/v1/queues/${healthy}`)).status).toBe(200);
  expect((await gateway.publish(healthy, { body: 'delayed', delayMs: 1 })).status).toBe(200);
  expect(await gateway.pull(healthy)).toMatchObject([{ body: 'delayed' }]);
  expect((await gateway.post(`/v1/queues/${healthy}/peek`)).status).toBe(200);
  const details = (await stuck).map(({ status, body }) => `${status} ${body.detail}`);
  expect(new Set(details)).toEqual(new Set([`429 The queue "${slow}" is not answering. Try again.`]));

  await resume();
  expect((await declaring).status).toBe(200);
  expect(await gateway.pull(slow, { autoAck: true })).toMatchObject([{ body: 'kept' }]);
});

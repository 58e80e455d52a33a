import { expect, it } from 'vitest';
import { BASIC_ACK, CHANNEL_OPEN_OK } from '../../support/proxy.js';
import { inParallel, range, until } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const CHANNEL_OPEN = Buffer.from([0, 0, 0, 5, 0, 20, 0, 10]);

it('publishes to 5,000 exchanges concurrently, and reuses its channels', async () => {
  const { amqp } = world;
  const [exchanges, queue] = [range(5000).map((n) => `many${n}`), await world.queue()];
  const declare = (channel) => (exchange) => channel.exchangeDeclare({ exchange, type: 'fanout' });
  await Promise.all(
    range(10).map((part) =>
      amqp.with((channel) => inParallel(exchanges.slice(part * 500, part * 500 + 500), 1, declare(channel))),
    ),
  );
  const watched = exchanges.filter((_, n) => n % 100 === 0);
  for (const exchange of watched) await amqp.bind(queue, exchange);
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 60_000 }, { crowded: true });
  let opened = 0;
  gateway.proxy.onSent = (bytes, link) => {
    if (link.name !== 'hopgate publish') return;
    for (let at = bytes.indexOf(CHANNEL_OPEN); at >= 0; at = bytes.indexOf(CHANNEL_OPEN, at + 1)) opened++;
  };

  for (const round of range(2)) {
    const publish = (exchange) =>
      gateway.fast(`/v1/exchanges/${exchange}/publish`, { body: exchange, mandatory: false });
    expect(new Set((await Promise.all(exchanges.map(publish))).map(verdict)), `round ${round}`).toEqual(
      new Set(['200']),
    );
  }
  expect((await amqp.bodies(queue)).sort()).toEqual([...watched, ...watched].sort());
  expect(opened).toBeGreaterThan(0);
  expect(opened).toBeLessThan(2000);
});

const untilAdmitted = (gateway, count) =>
  until(async () => (await gateway.metric('hopgate_publishes_in_flight')) === count);

/** Returns a function that lists the bodies published from now on, in the order in which they were sent. */
function watchBodies({ proxy }) {
  let sent = '';
  proxy.onSent = (bytes, link) => link.name === 'hopgate publish' && (sent += bytes.toString('latin1'));
  return () => [...sent.matchAll(/(new\d+|used|other)"?\xce/g)].map(([, body]) => body);
}

it('does not make another target or a key already in use wait behind an exchange’s new keys', async () => {
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 60_000 });
  const { exchange, queue } = await world.route('topic', '#');
  const toKey = (routingKey) => gateway.fast(`/v1/exchanges/${exchange}/publish`, { routingKey, body: routingKey });
  expect(verdict(await toKey('used'))).toBe('200');
  const bodies = watchBodies(gateway);

  // No channel can open or be released now, so more and more targets wait for one.
  const letThrough = gateway.proxy.hold(CHANNEL_OPEN_OK, BASIC_ACK);
  const crowd = range(90).map((n) => toKey(`new${n}`));
  await untilAdmitted(gateway, 90);
  const latecomers = [toKey('used'), gateway.fast(`/v1/queues/${queue}/publish`, { body: 'other' })];
  await untilAdmitted(gateway, 92);
  letThrough();

  expect(new Set((await Promise.all([...crowd, ...latecomers])).map(verdict))).toEqual(new Set(['200']));
  expect(await world.amqp.depth(queue)).toBe(93);
  expect(bodies()).toHaveLength(92);
  expect(bodies().slice(0, 45)).toEqual(expect.arrayContaining(['used', 'other']));
});

it('lets a target with unsent messages keep its channel while a channel is opened for the next target', async () => {
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 60_000, PUBLISH_CONNECTIONS: 0 });
  const [busy, next] = [await world.queue(), await world.queue()];
  expect(verdict(await gateway.publish(busy, { body: 0 }))).toBe('200');
  const bodies = watchBodies(gateway);
  gateway.proxy.hold(CHANNEL_OPEN_OK);

  const sent = range(300).map((n) => `new${n}`);
  const messages = [...sent.map((body) => ({ routingKey: busy, body })), { routingKey: next, body: 'other' }];
  expect(verdict(await gateway.fast('/v1/exchanges/amq.default/publish/batch', { messages }))).toBe('200');
  expect([await world.amqp.depth(busy), await world.amqp.depth(next)]).toEqual([301, 1]);
  expect(bodies()).toEqual([...sent, 'other']);
});

it('shares the few channels that max-channels leaves among many busy queues', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({}, { 'max-channels': 24 }) });
  const queues = await inParallel(range(40), 4, () => world.queue());
  const messages = range(100).map((body) => ({ body }));
  const responses = await Promise.all(
    queues.map((queue) => gateway.fast(`/v1/queues/${queue}/publish/batch`, { messages })),
  );
  expect(new Set(responses.map(verdict))).toEqual(new Set(['200']));
  expect(await world.amqp.bodies(queues.at(-1))).toEqual(range(100));
});

it('closes dedicated connections when max-connections leaves none for other work', async () => {
  const gateway = await world.start({ AMQP_URL: await world.user({}, { 'max-connections': 5 }), LOG_LEVEL: 'debug' });
  const { exchange, queue } = await world.route();
  const messages = range(100).map((body) => ({ body }));
  const publish = async () => (await gateway.fast(`/v1/queues/${queue}/publish/batch`, { messages })).status;
  await expect
    .poll(async () => (await publish()) === 200 && gateway.logs.some(({ link }) => link === 'dedicated'))
    .toBe(true);
  const subscribe = async () =>
    (await gateway.events(`/v1/exchanges/${exchange}/events`)).next('ready').then(
      () => 'ready',
      () => 'refused',
    );
  expect(await subscribe()).toBe('refused');
  expect(await subscribe()).toBe('ready');
  expect(await publish()).toBe(200);
});

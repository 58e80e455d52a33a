import { expect, it } from 'vitest';
import { inParallel, range } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const CHANNEL_OPEN = Buffer.from([0, 0, 0, 5, 0, 20, 0, 10]);

it('publishes to 5,000 exchanges at once, on channels that it reuses', async () => {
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
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 60_000 });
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

it('gives up the connections of busy queues when max-connections leaves none for other work', async () => {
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

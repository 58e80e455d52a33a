import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, STREAM, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false, ownBroker: { config: ['max_message_size = 1000000'] } });
const LARGE = 'x'.repeat(200_000);

/** Publishes in concurrent loops until stopped, and records every verdict. */
function keepPublishing(gateway, path, message, loops = 4) {
  const verdicts = [];
  let stopped = false;
  const running = range(loops).map(async () => {
    while (!stopped && verdicts.length < 100_000) verdicts.push(verdict(await gateway.fast(path, message)));
  });
  return { verdicts, stop: () => ((stopped = true), Promise.all(running)) };
}

it("keeps one caller's invalid requests from affecting other callers", { timeout: 180_000 }, async () => {
  const { amqp, broker, vhost } = world;
  await broker.api('PUT', 'users/limited', { password: 'limited', tags: '' });
  await broker.api('PUT', `permissions/${vhost}/limited`, {
    configure: '.*',
    read: '^(?!unreadable)',
    write: '^(?!unwritable)',
  });
  const { exchange, queue } = await world.route();
  await broker.api('PUT', `topic-permissions/${vhost}/limited`, { exchange, write: '^good', read: '.*' });
  await amqp.exchange('unwritable');
  await amqp.queue('unreadable');
  const [internal, stream, quorum, held] = [
    await world.exchange('topic', { internal: true }),
    await world.queue(STREAM),
    await world.queue(QUORUM),
    await world.queue(),
  ];
  const gateway = await world.start({ AMQP_URL: broker.url(vhost, { login: 'limited:limited' }) });

  await amqp.send(held, 'settled twice', ...range(10));
  const [twice, ...leases] = await gateway.pull(held, { max: 11, leaseMs: 600_000 });
  await gateway.settle('ack', held, twice);
  const events = await gateway.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  const live = await gateway.subscribe(`/v1/exchanges/${exchange}/events`);
  const good = keepPublishing(gateway, `/v1/exchanges/${exchange}/publish`, { routingKey: 'good', body: 1 });
  await until(() => good.verdicts.length > 20);

  const to = (name, message) => () =>
    gateway.fast(`/v1/exchanges/${name}/publish`, { routingKey: 'good', body: LARGE, ...message });
  const mistakes = [
    ...range(8).map(() => ['404 exchange-not-found no', to('missing')]),
    ['403 forbidden no', to(internal)],
    ['403 forbidden no', to('unwritable')],
    ['403 forbidden no', to(exchange, { routingKey: 'bad' })],
    ['413 too-large no', to(exchange, { body: LARGE.repeat(6) })],
    ['400 invalid-request no', to(exchange, { ttlMs: -1 })],
    ['400 invalid-request no', to(exchange, { routingKey: 'k'.repeat(256) })],
    ['400 invalid-request no', to(exchange, { headers: { big: LARGE } })],
    ['403 forbidden no', to(exchange, { replyTo: 'amq.rabbitmq.reply-to' })],
    [
      '404 queue-not-found no',
      () => gateway.publish('missing', { body: LARGE, headers: { tagged: { '!': 'nonsense' } } }),
    ],
    ['207', () => gateway.post(`/v1/queues/${held}/ack`, { receipts: [twice.receipt] })],
    ['403 forbidden', () => gateway.post('/v1/queues/unreadable/pull')],
    ['404 queue-not-found', () => gateway.post('/v1/queues/missing/pull')],
    ['409 wrong-queue-type', () => gateway.post(`/v1/queues/${stream}/pull`, { autoAck: true })],
    ['409 wrong-queue-type', () => gateway.post(`/v1/queues/${stream}/purge`)],
    ['409 wrong-queue-type', () => gateway.delete(`/v1/queues/${quorum}?ifEmpty&ifUnused`)],
    ['409 topology-conflict', () => gateway.put(`/v1/queues/${held}`, { type: 'quorum' })],
    ['400 invalid-request', () => gateway.put('/v1/exchanges/odd', { type: 'x-unknown' })],
    ['400 invalid-request', () => gateway.put(`/v1/queues/${'n'.repeat(256)}`)],
    ['200', () => gateway.put('/v1/queues/innocent')],
  ];
  const repeat = async ([expected, attempt]) => {
    for (const round of range(15)) expect(verdict(await attempt()), `${attempt}, round ${round}`).toBe(expected);
  };
  await Promise.all(mistakes.map(repeat)).finally(good.stop);

  expect(new Set(good.verdicts)).toEqual(new Set(['200']));
  for (const client of [events, live]) {
    expect(await client.received(good.verdicts.length)).toHaveLength(good.verdicts.length);
    expect([client.ended, client.named('ready').length]).toEqual([false, 1]);
  }
  expect(statuses(await gateway.settle('ack', held, leases))).toEqual(Array(10).fill(200));
  expect(await gateway.metric('hopgate_broker_reconnects_total')).toBe(0);
});

it('reports correct results for an exchange deleted under load, and keeps serving another exchange', async () => {
  const gateway = await world.start();
  const [doomed, neighbour] = [await world.route(), await world.route()];
  // The broker removes an exchange's bindings one at a time. The subscriber uses a different key, because otherwise a
  // message could be routed to the subscriber but not to the queue.
  const live = await gateway.subscribe(`/v1/exchanges/${doomed.exchange}/events?routingKey=unused`);
  const [failing, good] = [doomed, neighbour].map(({ exchange }) =>
    keepPublishing(gateway, `/v1/exchanges/${exchange}/publish`, { body: 1 }, 16),
  );
  await until(() => failing.verdicts.length > 200);
  await world.amqp.deleteExchange(doomed.exchange);
  await until(() => failing.verdicts.filter((text) => text === '404 exchange-not-found no').length > 100);
  await Promise.all([failing.stop(), good.stop()]);

  const count = (ending) => failing.verdicts.filter((text) => text.endsWith(ending)).length;
  const stored = await world.amqp.depth(doomed.queue);
  expect(stored).toBeGreaterThanOrEqual(count('200'));
  expect(stored).toBeLessThanOrEqual(count('200') + count('maybe'));
  expect(new Set(good.verdicts)).toEqual(new Set(['200']));
  expect(await live.closedWith()).toMatchObject({ code: 'exchange-not-found' });
});

it('keeps publishing after a quorum queue is deleted while it applies flow control to a publisher', async () => {
  const gateway = await world.start();
  const neighbour = await world.queue();
  const batch = { messages: Array(1000).fill({ body: 1 }) };
  for (const round of range(2)) {
    const doomed = await world.queue(QUORUM);
    const flood = keepPublishing(gateway, `/v1/queues/${doomed}/publish/batch`, batch);
    await until(() => flood.verdicts.length > 2);
    await world.amqp.deleteQueue(doomed);
    await flood.stop();
    const publish = async () => (await gateway.fast(`/v1/queues/${neighbour}/publish/batch`, batch)).status;
    await expect.poll(publish, { message: `round ${round}` }).toBe(200);
  }
});

it("works for a broker user with no access to the gateway's own queues, and logs the missing permission", async () => {
  await world.broker.api('PUT', 'users/narrow', { password: 'narrow', tags: '' });
  await world.broker.api('PUT', `permissions/${world.vhost}/narrow`, {
    configure: '^$',
    read: '^q',
    write: '^amq.default$',
  });
  const gateway = await world.start({ AMQP_URL: world.broker.url(world.vhost, { login: 'narrow:narrow' }) });
  // This user cannot check whether a queue is auto-delete, but a pull must still not delete such a queue.
  const queue = await world.queue({}, { autoDelete: true });
  await gateway.publish(queue, { body: 1 });
  expect(statuses(await gateway.settle('ack', queue, await gateway.pull(queue)))).toEqual([200]);
  expect(await world.listed('queues')).toContain(queue);
  expect(verdict(await gateway.publish(queue, { body: 1, delayMs: 5 }))).toBe('403 forbidden no');
  expect(gateway.run.output).toContain('needs every permission on ^hopgate');
});

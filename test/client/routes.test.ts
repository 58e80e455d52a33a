import { Hopgate } from 'hopgate/client';
import { expect, it } from 'vitest';
import { bodiesOf, useWorld } from '../support/world.js';

const SECRETS = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
const world = useWorld({
  env: async ({ broker, database }) => ({
    ...SECRETS,
    MANAGEMENT_URL: broker.managementUrl,
    DATABASE_URL: await database(),
  }),
});
/** These routes are for other software: webhook senders, scripts for the management API, and Kubernetes. */
const NOT_FOR_THE_CLIENT = ['receiveWebhook', 'compatiblePublish', 'compatibleGet', 'getHealth'];

it('has a working method for every route', async () => {
  const called = [];
  const record = (url, request) => (
    called.push([request.method.toLowerCase(), new URL(url).pathname]),
    fetch(url, request)
  );
  const hopgate = new Hopgate({ url: world.gateway.url, key: SECRETS.API_KEY, fetch: record });
  const [queue, exchange, source] = [hopgate.queue('a/b é'), hopgate.exchange('orders'), 'amq.topic'];
  const names = ({ items }) => items.map(({ name }) => name);
  const first = async (deliveries) => {
    for await (const delivery of deliveries) return delivery;
  };

  expect([await exchange.declare(), await exchange.get()]).toEqual([{ name: 'orders' }, { name: 'orders' }]);
  expect(await queue.declare({ type: 'classic' })).toMatchObject({ name: 'a/b é' });
  await Promise.all([queue.bind({ source: 'orders', routingKey: '#' }), exchange.bind({ source })]);
  expect([await queue.bindings(), await exchange.bindings()]).toMatchObject([
    { items: [{ source: 'orders' }] },
    { items: [{ source }] },
  ]);
  expect([...names(await hopgate.queues()), ...names(await hopgate.exchanges())]).toEqual(
    expect.arrayContaining(['a/b é', 'orders']),
  );

  expect(await exchange.preview({ routingKey: 'a' })).toMatchObject({ queues: ['a/b é'] });
  expect(await hopgate.about()).toMatchObject({ canMonitor: true, seesAllQueues: true, hasDatabase: true });

  for (const target of [queue, exchange]) {
    await target.publish({ body: 1 });
    await target.publishBatch([{ body: 2 }]);
    await target.publishRaw('3', { contentType: 'application/json' });
  }
  expect([await queue.get(), bodiesOf((await queue.peek()).messages)]).toMatchObject([
    { ready: 6 },
    [1, 2, 3, 1, 2, 3],
  ]);
  expect([await queue.pause(), await queue.controls(), await queue.resume()]).toEqual(
    [true, true, false].map((paused) => ({ paused })),
  );
  const { messages } = await queue.pull({ max: 6 });
  expect(await queue.extend(messages, { leaseMs: 60_000 })).toHaveLength(6);
  await Promise.all([queue.ack(messages[0]), queue.reject(messages[1].receipt), queue.nack(messages.slice(3))]);
  expect(await queue.retry(messages[2], { maxAttempts: 1 })).toMatchObject([{ outcome: 'dead' }]);
  await expect(queue.ack(messages[0])).rejects.toMatchObject({ code: 'lease-lost', results: [{ status: 410 }] });
  expect(await queue.redrive()).toEqual({ moved: 1 });
  const parked = hopgate.queue(await world.queue());
  expect([await queue.move({ to: parked.name, max: 1 }), await queue.purge()]).toEqual([{ moved: 1 }, { purged: 3 }]);
  expect(await first(parked.subscribe({ autoAck: true }))).toMatchObject({ body: 1 });

  for (const target of [queue, exchange]) {
    const answer = target.request({ body: 'ping', timeoutMs: 60_000 });
    await queue.reply((await queue.pull()).messages[0], { body: 'pong' });
    expect(await answer).toMatchObject({ body: 'pong' });
  }
  const history = hopgate.queue('history');
  await hopgate.stream('history').declare();
  expect(
    await first(hopgate.stream('history').subscribe({ onReady: () => history.publish({ body: 4 }) })),
  ).toMatchObject({ body: 4, offset: 0 });
  expect(await hopgate.stream('history').read()).toMatchObject({ messages: [{ body: 4 }], next: '0', upToDate: true });
  expect(await first(exchange.subscribe({ onReady: () => exchange.publish({ body: 5 }) }))).toMatchObject({ body: 5 });

  const schedule = hopgate.schedule('nightly');
  const definition = { cron: '0 3 * * *', queue: parked.name, message: { body: 6 } };
  await schedule.create(definition);
  await expect(schedule.create(definition)).rejects.toMatchObject({ code: 'schedule-exists' });
  expect([await schedule.save(definition), await schedule.pause(), await schedule.resume()]).toMatchObject(
    [false, true, false].map((paused) => ({ paused })),
  );
  expect([
    await schedule.get(),
    await schedule.run(),
    await schedule.runs(),
    names(await hopgate.schedules()),
  ]).toMatchObject([{ message: { body: 6 } }, { status: 'published' }, { items: [{}] }, ['nightly']]);
  expect(await schedule.cancel()).toMatchObject({ cancelled: true });

  expect(
    await Promise.all([
      hopgate.webhooks(),
      hopgate.inbound(),
      hopgate.delays(),
      hopgate.peekUndeliverable(),
      hopgate.redriveUndeliverable(),
    ]),
  ).toMatchObject([{ items: [] }, { items: [] }, { undeliverable: 0 }, { messages: [] }, { moved: 0 }]);
  expect([await hopgate.token({ scopes: ['monitor'] }), await hopgate.ready(), await hopgate.metrics()]).toMatchObject([
    { token: expect.any(String) },
    { status: expect.any(String) },
    expect.stringContaining('# HELP'),
  ]);
  await Promise.all([queue.unbind({ source: 'orders', routingKey: '#' }), exchange.unbind({ source })]);
  expect([await queue.delete(), await exchange.delete({ ifUnused: true })]).toMatchObject([
    { deleted: 1 },
    { name: 'orders' },
  ]);

  const { paths } = (await world.gateway.get('/openapi.json')).body;
  const uncalled = Object.entries(paths).flatMap(([template, item]) => {
    const pattern = new RegExp(`^${template.replace(/\{\w+\}/g, '[^/]+')}$`);
    const isCalled = (method) => called.some(([used, path]) => used === method && pattern.test(path));
    return Object.entries(item).flatMap(([method, { operationId }]) => (isCalled(method) ? [] : operationId));
  });
  expect(uncalled).toEqual(NOT_FOR_THE_CLIENT);
});

import { get } from 'node:http';
import { expect, it } from 'vitest';
import { inParallel, range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld({ env: { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' } });

async function subscribe(exchange, query, gateway = world.gateway) {
  const events = await gateway.subscribe(`/v1/exchanges/${exchange}/events?${query}`);
  world.later(events.close);
  return events;
}

async function bindingsOf(exchange) {
  const bindings = await world.broker.api('GET', `exchanges/${world.vhost}/${exchange}/bindings/source`);
  return {
    keys: bindings.map((binding) => binding.routing_key).sort(),
    queues: new Set(bindings.map(({ destination }) => destination)).size,
  };
}

const send = async (exchange, ...keys) => {
  for (const routingKey of keys) await world.amqp.publish({ exchange, routingKey }, routingKey);
};

it('serves many subscribers from one queue, which is bound only to the keys that are currently requested', async () => {
  const exchange = await world.exchange();
  const keyOf = (n) => (n % 2 ? `user.${n}.in` : `user.${n}.*`);
  const users = await inParallel(range(200), 50, (n) => subscribe(exchange, `routingKey=${keyOf(n)}&routingKey=all`));
  expect(await bindingsOf(exchange)).toEqual({ keys: ['all', ...range(200).map(keyOf)].sort(), queues: 1 });
  await inParallel(range(200), 10, (n) => send(exchange, `user.${n}.in`));
  await send(exchange, 'all');
  await until(() => users.every(({ bodies }) => bodies.includes('all')));
  expect(users.map(({ bodies }) => bodies)).toEqual(range(200).map((n) => [`user.${n}.in`, 'all']));

  for (const user of users.slice(1)) user.close();
  await expect.poll(() => bindingsOf(exchange)).toEqual({ keys: ['all', 'user.0.*'], queues: 1 });
  const publish = (routingKey) =>
    world.gateway.post(`/v1/exchanges/${exchange}/publish`, { routingKey, body: 'still' });
  expect([(await publish('user.1.in')).status, (await publish('all')).status]).toEqual([422, 200]);
  expect((await users[0].received(3))[2].body).toBe('still');
});

it('binds a key before it sends ready, however quickly subscribers connect and disconnect', async () => {
  const exchange = await world.exchange();
  await subscribe(exchange, 'routingKey=keeps.the.queue');
  await inParallel(range(240), 12, async (n) => {
    const routingKey = `key.${n % 12}`;
    const events = await subscribe(exchange, `routingKey=${routingKey}&routingKey=own.${n}`);
    await world.gateway.fast(`/v1/exchanges/${exchange}/publish`, { routingKey, body: n });
    await until(() => events.bodies.includes(n), `message ${n}`);
    events.close();
  });
  await expect.poll(() => bindingsOf(exchange)).toEqual({ keys: ['keeps.the.queue'], queues: 1 });
});

it('leaves no binding for subscribers that disconnected while they waited for the broker', async () => {
  const gateway = await world.startBehindProxy();
  const exchange = await world.exchange();
  await subscribe(exchange, 'routingKey=stays', gateway);
  let sent = '';
  gateway.proxy.onSent = (bytes) => (sent += bytes.toString('latin1'));
  gateway.proxy.silence('hopgate live');
  const clients = () => gateway.metric('hopgate_sse_clients{kind="exchange"}');
  const requests = range(100).map((n) =>
    get(`${gateway.url}/v1/exchanges/${exchange}/events?routingKey=left.${n}`, { agent: false }).on('error', () => {}),
  );
  await expect.poll(clients).toBe(101);
  for (const request of requests) request.destroy();
  await expect.poll(clients).toBe(1);
  gateway.proxy.restore();
  await subscribe(exchange, 'routingKey=later', gateway);
  await expect.poll(() => bindingsOf(exchange)).toEqual({ keys: ['later', 'stays'], queues: 1 });
  expect(new Set(sent.match(/left\.\d+/g)).size).toBeLessThanOrEqual(16);
});

it.each(['topic', 'fanout', 'headers'])('limits a subscriber to its scope on a %s exchange', async (type) => {
  const exchange = await world.exchange(type);
  const { token } = (await world.gateway.post('/v1/tokens', { scopes: [`read:exchange/${exchange}/user.1.#`] })).body;
  const [user, admin] = [await subscribe(exchange, '', world.gateway.as(token)), await subscribe(exchange, '')];
  await world.amqp.publish({ exchange, routingKey: 'user.2', headers: { CC: ['user.1'] } }, 'a copy');
  await send(exchange, 'user.10', '', 'user.1.a');
  await Promise.all([admin.received(4), user.received(1)]);
  expect(user.bodies).toEqual(['user.1.a']);
});

it.each([
  ['that it knows', '.*', 1],
  ['whose type cannot be read', '^hopgate\\.', 3],
])('sends each subscriber only its own routing keys on a direct exchange %s', async (_, configure, queues) => {
  const gateway = await world.start({ AMQP_URL: await world.user({ configure }) });
  const exchange = await world.exchange('direct');
  const clients = [];
  for (const query of ['', 'routingKey=a.*', 'routingKey=a.b', 'routingKey=c'])
    clients.push(await subscribe(exchange, query, gateway));
  await send(exchange, 'a.b', 'c', 'a.*', '#');
  await Promise.all(clients.map((client) => client.received(1)));
  expect(clients.map(({ bodies }) => bodies)).toEqual([['#'], ['a.*'], ['a.b'], ['c']]);
  expect((await bindingsOf(exchange)).queues).toBe(queues);
});

it('delivers messages that arrive through another exchange to the subscribers of this exchange', async () => {
  const [exchange, neighbour] = [await world.exchange(), await world.exchange()];
  const bound = await world.exchange('fanout');
  await world.amqp.with((channel) => channel.exchangeBind({ source: bound, destination: exchange }));
  const fallingBack = await world.exchange('direct', { arguments: { 'alternate-exchange': exchange } });
  const clients = [];
  for (const [name, key] of [
    [exchange, 'a'],
    [exchange, 'b'],
    [neighbour, 'a'],
  ])
    clients.push(await subscribe(name, `routingKey=${key}`));
  await send(bound, 'a');
  await send(fallingBack, 'b');
  await send(neighbour, 'a');
  const sources = await Promise.all(
    clients.map(async (client) => (await client.received(1)).map((each) => each.exchange)),
  );
  expect(sources).toEqual([[bound], [fallingBack], [neighbour]]);
});

it('distinguishes subscribers that differ only by a header', async () => {
  const exchange = await world.exchange('headers');
  const users = await inParallel(range(20), 20, (n) =>
    subscribe(exchange, `header.user=u${n}&header.to=all&match=any`),
  );
  for (const headers of [{ user: 'u3' }, { user: 'u4', to: 'all' }])
    await world.amqp.publish({ exchange, headers }, headers.user);
  await until(() => users.every(({ bodies }) => bodies.includes('u4')));
  expect(users.map(({ bodies }) => bodies)).toEqual(range(20).map((n) => (n === 3 ? ['u3', 'u4'] : ['u4'])));
});

it('refuses a key that the broker forbids, without affecting other subscribers, however often it is tried', async () => {
  const AMQP_URL = await world.user();
  const exchange = await world.exchange();
  const permission = { exchange, write: '.*', read: '^good' };
  await world.broker.api('PUT', `topic-permissions/${world.vhost}/${new URL(AMQP_URL).username}`, permission);
  const gateway = await world.start({ AMQP_URL });
  const first = await subscribe(exchange, 'routingKey=good.0', gateway);
  const tried = await inParallel(range(60), 10, (n) =>
    gateway.events(`/v1/exchanges/${exchange}/events?routingKey=good.0&routingKey=${n % 4 ? 'bad' : 'good'}.${n}`),
  );
  expect(tried.map(({ status }) => status)).toEqual(range(60).map((n) => (n % 4 ? 403 : 200)));
  await send(exchange, 'good.0', 'good.56');
  await Promise.all([first.received(1), tried[56].received(2)]);
  expect(first.names).toEqual(['ready', 'message']);
});

it('restores every binding after a lost connection, and sends each subscriber a gap event', async () => {
  const gateway = await world.startBehindProxy();
  const exchange = await world.exchange();
  const users = await inParallel(range(100), 50, (n) => subscribe(exchange, `routingKey=user.${n}`, gateway));
  gateway.proxy.cut();
  await inParallel(users, 10, async (user, n) => {
    await user.next('ready', 2);
    await send(exchange, `user.${n}`);
    await user.received(1);
  });
  expect(new Set(users.map(({ names }) => names.join()))).toEqual(new Set(['ready,gap,ready,message']));
});

it('moves a flooded key to its own queue, so that the other subscribers lose nothing', async () => {
  const gateway = await world.startBehindProxy();
  const exchange = await world.exchange();
  const [hot, cold] = [
    await subscribe(exchange, 'routingKey=hot', gateway),
    await subscribe(exchange, 'routingKey=cold', gateway),
  ];
  gateway.proxy.bytesPerMs = 4000;
  let rounds = 0;
  for (; rounds < 200 && hot.named('gap').length === 0; rounds++) {
    await world.amqp.publish({ exchange, routingKey: 'hot' }, ...Array(50).fill('x'.repeat(10_000)));
    await world.amqp.publish({ exchange, routingKey: 'cold' }, rounds);
  }
  expect((await hot.next('gap')).data.detail).toContain('cannot keep up');
  gateway.proxy.bytesPerMs = Infinity;
  await hot.next('ready', 2);
  await expect.poll(() => bindingsOf(exchange)).toEqual({ keys: ['cold', 'hot'], queues: 2 });
  await send(exchange, 'hot');
  await Promise.all([cold.received(rounds), until(() => hot.messages.at(-1).body === 'hot')]);
  expect([cold.bodies, cold.named('gap')]).toEqual([range(rounds), []]);
});

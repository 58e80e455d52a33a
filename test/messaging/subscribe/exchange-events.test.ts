import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const world = useWorld();
const liveQueues = async () => (await world.listed('queues')).filter((name) => name.startsWith('hopgate.live.'));

async function subscribe(exchange, query = '') {
  const events = await world.gateway.subscribe(`/v1/exchanges/${exchange}/events?${query}`);
  world.later(events.close);
  return events;
}

const keyed = (...keys) => keys.map((routingKey) => ({ routingKey }));
const headed = (...tables) => tables.map((headers) => ({ headers }));

it.each([
  ['topic', '', keyed('a', '', 'a.b.c'), [0, 1, 2]],
  ['topic', 'routingKey=a.*&routingKey=*.b', keyed('a.b', 'a', 'c.c', 'c.b'), [0, 3]],
  ['direct', 'routingKey=a', keyed('b', 'a'), [1]],
  ['direct', '', keyed('a', ''), [1]],
  ['fanout', '', keyed('a', ''), [0, 1]],
  ['fanout', 'routingKey=a.*', keyed('b.b', 'a.b'), [1]],
  ['headers', 'header.a=x&header.b=y', headed({ a: 'x' }, { a: 'x', b: 'y' }), [1]],
  ['headers', 'header.a=x&header.b=y&match=any', headed({ a: 'y' }, { a: 'x' }, { b: 'y' }), [1, 2]],
  [
    'headers',
    'header.n=5&header.x-on=true',
    headed({ n: 5 }, { n: 5, 'x-on': true }, { n: '5', 'x-on': 'true' }),
    [1, 2],
  ],
  ['topic', 'header.a=x', headed({}, { a: 'x' }), [1]],
])('on a %s exchange, ?%s receives each matching message once', async (type, query, envelopes, expected) => {
  const exchange = await world.exchange(type);
  const events = await subscribe(exchange, query);
  for (const [n, envelope] of envelopes.entries()) await world.amqp.publish({ exchange, ...envelope }, n);
  await world.amqp.publish({ exchange, ...envelopes.at(-1) }, 'end');
  await until(() => events.bodies.includes('end'));
  expect(events.bodies).toEqual([...expected, 'end']);
});

it('shares one broker queue among clients with the same subscription, until the last leaves', async () => {
  await expect.poll(liveQueues).toEqual([]);
  const exchange = await world.exchange();
  const queries = [
    'routingKey=a&routingKey=b',
    'routingKey=b&routingKey=a',
    'routingKey=a&routingKey=b&encoding=base64',
  ];
  const clients = await Promise.all(queries.map((query) => subscribe(exchange, query)));
  expect(await liveQueues()).toHaveLength(1);
  clients.shift().close();
  await world.amqp.publish({ exchange, routingKey: 'a' }, 'hi');
  expect(await Promise.all(clients.map((client) => client.received(1)))).toMatchObject([
    [{ body: 'hi' }],
    [{ body: btoa('hi') }],
  ]);
  clients.forEach((client) => client.close());
  await expect.poll(liveQueues).toEqual([]);
});

it('disconnects a slow client with a closed event, while other clients receive every message', async () => {
  const exchange = await world.exchange();
  const [slow, quick] = [await subscribe(exchange), await subscribe(exchange)];
  slow.response.pause();
  for (const n of range(30)) {
    await world.amqp.publish({ exchange }, { n, pad: 'x'.repeat(1_000_000) });
    await quick.received(n + 1);
  }
  slow.response.resume();
  expect(await slow.closedWith()).toMatchObject({ code: 'overloaded' });
  expect(slow.messages.length).toBeLessThan(30);
  expect([quick.ended, quick.bodies.map(({ n }) => n)]).toEqual([false, range(30)]);
});

it('does not treat a client as slow because of one large message', async () => {
  const exchange = await world.exchange();
  const [slow, quick] = [await subscribe(exchange), await subscribe(exchange)];
  slow.response.pause();
  for (const [n, body] of ['x'.repeat(15_000_000), 'next'].entries()) {
    await world.amqp.publish({ exchange }, body);
    await quick.received(n + 1);
  }
  slow.response.resume();
  expect((await slow.received(2))[1].body).toBe('next');
});

it('closes when another replica deletes the exchange, even if it is declared again at once', async () => {
  const other = await world.start();
  const exchange = await world.exchange();
  const events = await subscribe(exchange);
  await other.delete(`/v1/exchanges/${exchange}`);
  await other.put(`/v1/exchanges/${exchange}`);
  expect(await events.closedWith()).toMatchObject({ code: 'exchange-not-found' });
});

it('returns 404 for a missing exchange and leaves no queue behind', async () => {
  expect((await world.gateway.events('/v1/exchanges/none/events')).problem).toMatchObject({
    status: 404,
    code: 'exchange-not-found',
  });
  expect((await world.gateway.events('/v1/exchanges/amq.default/events')).status).toBe(403);
  await expect.poll(liveQueues).toEqual([]);
});

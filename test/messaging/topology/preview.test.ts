import { expect, it } from 'vitest';

import { scratchFile } from '../../support/scratch.js';
import { useWorld, verdict } from '../../support/world.js';

const NARROW = { name: 'narrow', key: 'a-key-for-one-queue', scopes: ['configure:exchange/shop', 'read:queue/mine'] };
const world = useWorld({
  env: ({ broker }) => ({
    API_KEY: 'the-admin-key',
    MANAGEMENT_URL: broker.managementUrl,
    CONFIG_FILE: scratchFile('config.yaml', JSON.stringify({ keys: [NARROW] })),
  }),
});
const preview = (exchange, ...request) => world.gateway.post(`/v1/exchanges/${exchange}/preview`, ...request);

it('names exactly the queues that the broker routes a message to', async () => {
  const { amqp, broker, vhost } = world;
  const exchanges = { entry: 'topic', exact: 'direct', tagged: 'headers', spare: 'fanout', lost: 'fanout' };
  for (const [name, type] of Object.entries(exchanges))
    await amqp.exchange(name, type, { arguments: name === 'entry' ? { 'alternate-exchange': 'spare' } : {} });
  const policy = { pattern: '^exact$', 'apply-to': 'exchanges', definition: { 'alternate-exchange': 'lost' } };
  await broker.api('PUT', `policies/${vhost}/alternate`, policy);
  const bindings = {
    star: ['entry', 'a.*'],
    hash: ['entry', '#.z'],
    direct: ['exact', 'd.1'],
    all: ['tagged', '', { region: 'eu', n: 1, 'x-ignored': 1 }],
    any: ['tagged', '', { 'x-match': 'any', region: 'us', n: 2 }],
    withX: ['tagged', '', { 'x-match': 'all-with-x', 'x-tag': true }],
    unmatched: ['spare', ''],
    byPolicy: ['lost', ''],
  };
  for (const [queue, binding] of Object.entries(bindings)) await amqp.bind(await amqp.queue(queue), ...binding);
  for (const [source, destination, routingKey] of [
    ['entry', 'exact', 'd.*'],
    ['entry', 'tagged', 'h'],
    ['exact', 'entry', 'd.1'],
  ])
    await amqp.with((channel) => channel.exchangeBind({ source, destination, routingKey }));

  const messages = [
    ...['a.b', 'a.z', 'z', 'a', '', 'd.1', 'd.2', 'h'].map((routingKey) => ({ routingKey })),
    ...[
      { region: 'eu', n: 1 },
      { region: 'eu', n: '1' },
      { n: 2, 'x-tag': true },
    ].map((headers) => ({ routingKey: 'h', headers })),
  ];
  const everReached = new Set();
  for (const message of messages) {
    const { body } = await preview('entry', message);
    await amqp.publish({ exchange: 'entry', ...message }, 1);
    const reached = [];
    for (const queue of Object.keys(bindings).sort()) if ((await amqp.drain(queue)).length > 0) reached.push(queue);
    expect(body, JSON.stringify(message)).toEqual({ queues: reached, hiddenQueues: 0, subscribed: false });
    for (const queue of reached) everReached.add(queue);
  }
  expect(everReached).toEqual(new Set(Object.keys(bindings)));
  expect((await preview('amq.default', { routingKey: 'star' })).body.queues).toEqual(['star']);
  expect((await preview('amq.default', { routingKey: 'nothing' })).body.queues).toEqual([]);
});

it('says when it cannot follow a message to the end', async () => {
  const { amqp } = world;
  const link = (source, destination) =>
    amqp.with((channel) => channel.exchangeBind({ source, destination, routingKey: '' }));
  for (const name of ['to-dot', '.']) await amqp.exchange(name, 'fanout');
  await link('to-dot', '.');
  expect((await preview('to-dot', {})).body.detail).toBe('The exchange "." cannot be read.');
  await amqp.exchange('wide', 'fanout');
  for (let n = 0; n < 100; n++) await amqp.exchange(`leaf-${n}`, 'fanout').then(() => link('wide', `leaf-${n}`));
  expect((await preview('wide', {})).body.detail).toContain('more than 100 exchanges');
});

it('counts the queues that the caller may not see, and reports live subscriptions', async () => {
  await world.amqp.exchange('shop');
  for (const queue of ['mine', 'theirs']) await world.amqp.bind(await world.amqp.queue(queue), 'shop');
  const events = await world.gateway.subscribe('/v1/exchanges/shop/events');
  world.later(() => events.close());
  const narrow = { authorization: `Bearer ${NARROW.key}` };
  expect((await preview('shop', {}, narrow)).body).toEqual({ queues: ['mine'], hiddenQueues: 1, subscribed: true });
  expect(verdict(await preview('amq.topic', {}, narrow))).toBe('403 forbidden');
  expect(verdict(await preview('missing', {}))).toBe('404 exchange-not-found');
});

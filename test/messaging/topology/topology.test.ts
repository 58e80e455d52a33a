import { describe, expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { QUORUM, STREAM, unique, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: ({ broker }) => ({ MANAGEMENT_URL: broker.managementUrl }) });

async function declare(kind, body) {
  const name = unique(kind);
  expect((await world.gateway.put(`/v1/${kind}/${name}`, body)).body).toMatchObject({ name });
  return name;
}

it('declares only streams on the route for streams', async () => {
  const name = unique();
  expect(verdict(await world.gateway.put(`/v1/streams/${name}`, { type: 'quorum' }))).toBe('400 invalid-request');
  expect(verdict(await world.gateway.get(`/v1/queues/${name}`))).toBe('404 queue-not-found');
  await world.amqp.queue(await declare('streams'), STREAM);
});

describe('routing', () => {
  it.each([
    ['direct', { routingKey: 'a' }, { routingKey: 'a' }, { routingKey: 'b' }],
    ['topic', { routingKey: 'a.*' }, { routingKey: 'a.b' }, { routingKey: 'a.b.c' }],
    ['headers', { arguments: { 'x-match': 'all', n: 1 } }, { headers: { n: 1 } }, { headers: { n: 2 } }],
  ])('through a %s exchange follows its bindings, until they are removed', async (type, binding, match, miss) => {
    const source = await declare('exchanges', { type });
    const queue = await declare('queues', { bindings: [{ source, ...binding }] });
    await world.amqp.publish({ exchange: source, ...match }, 'match');
    await world.amqp.publish({ exchange: source, ...miss }, 'miss');
    expect((await world.gateway.post(`/v1/queues/${queue}/unbind`, { source, ...binding })).body).toEqual({});
    await world.amqp.publish({ exchange: source, ...match }, 'unbound');
    expect(await world.amqp.bodies(queue)).toEqual(['match']);
  });

  it('goes from exchange to exchange, and to the alternate if nothing matches', async () => {
    const [onward, alternate] = [
      await declare('exchanges', { type: 'fanout', internal: true }),
      await declare('exchanges', { type: 'fanout' }),
    ];
    const source = await declare('exchanges', { alternateExchange: alternate });
    const [matched, rest] = [await declare('queues'), await declare('queues', { bindings: [{ source: alternate }] })];
    await world.gateway.post(`/v1/queues/${matched}/bind`, { source: onward });
    await world.gateway.post(`/v1/exchanges/${onward}/bind`, { source, routingKey: 'a' });
    await world.amqp.publish({ exchange: source, routingKey: 'a' }, 1);
    await world.gateway.post(`/v1/exchanges/${onward}/unbind`, { source, routingKey: 'a' });
    await world.amqp.publish({ exchange: source, routingKey: 'a' }, 2);
    expect([await world.amqp.bodies(matched), await world.amqp.bodies(rest)]).toEqual([[1], [2]]);
  });

  it.each([
    ['expired', { messageTtlMs: 0 }],
    ['maxlen', { maxLength: 0 }],
    ['rejected', {}, 'reject'],
    ['delivery_limit', { type: 'quorum', deliveryLimit: 0 }, 'nack'],
  ])('dead-letters a message for the reason %s', async (reason, settings, action) => {
    const dead = await world.queue();
    const queue = await declare('queues', {
      ...settings,
      deadLetterExchange: 'amq.default',
      deadLetterRoutingKey: dead,
    });
    await world.amqp.send(queue, 1);
    if (action) await world.gateway.settle(action, queue, await world.gateway.pull(queue));
    expect(await world.gateway.pull(dead)).toMatchObject([{ body: 1, headers: { 'x-death': [{ reason, queue }] } }]);
  });
});

describe('a queue', () => {
  it.each([
    [
      {
        expiresMs: 600_000,
        maxLengthBytes: 99,
        overflow: 'reject-publish',
        maxPriority: 5,
        singleActiveConsumer: true,
        arguments: { 'x-own': 1 },
      },
      {
        'x-expires': 600_000,
        'x-max-length-bytes': 99,
        'x-overflow': 'reject-publish',
        'x-max-priority': 5,
        'x-single-active-consumer': true,
        'x-own': 1,
      },
    ],
    [
      { type: 'stream', maxAgeMs: 90_500, maxSegmentSizeBytes: 3_000_000_000 },
      { ...STREAM, 'x-max-age': '91s', 'x-stream-max-segment-size-bytes': 3_000_000_000 },
    ],
  ])('is declared with the broker arguments that correspond to its fields', async (fields, args) => {
    const stored = await world.broker.api('GET', `queues/${world.vhost}/${await declare('queues', fields)}`);
    // RabbitMQ 4 adds x-queue-type to a queue that was declared without it.
    const added = (await world.broker.since('4.0')) ? { 'x-queue-type': 'classic' } : {};
    expect([stored.durable, stored.arguments]).toEqual([true, { ...added, ...args }]);
  });

  it('can be counted, purged and deleted', async () => {
    const { gateway, amqp } = world;
    // With a name this long, the broker truncates its error messages.
    const name = await amqp.queue('n'.repeat(250));
    const path = `/v1/queues/${name}`;
    await amqp.send(name, 1, 2);
    expect((await gateway.get(path)).body).toEqual({ name, ready: 2, consumers: 0 });
    expect((await gateway.post(`${path}/purge`)).body).toEqual({ purged: 2 });
    await amqp.send(name, 3);
    expect(verdict(await gateway.delete(`${path}?ifEmpty`))).toBe('409 topology-conflict');
    expect((await gateway.delete(`${path}?ifUnused=true`)).body).toEqual({ name, deleted: 1 });
    expect([verdict(await gateway.get(path)), verdict(await gateway.delete(path))]).toEqual(
      Array(2).fill('404 queue-not-found'),
    );
  });

  it('is not created if the source exchange of a binding does not exist', async () => {
    expect(verdict(await world.gateway.put('/v1/queues/half', { bindings: [{ source: 'none' }] }))).toBe(
      '404 exchange-not-found',
    );
    expect(await world.listed('queues')).not.toContain('half');
  });
});

it('deletes an exchange, but not with ifUnused while it has bindings', async () => {
  const { exchange } = await world.route();
  const path = `/v1/exchanges/${exchange}`;
  expect(verdict(await world.gateway.delete(`${path}?ifUnused`))).toBe('409 topology-conflict');
  expect([(await world.gateway.get(path)).body, (await world.gateway.delete(path)).body]).toEqual(
    Array(2).fill({ name: exchange }),
  );
  expect(await world.listed('exchanges')).not.toContain(exchange);
  expect((await world.gateway.get('/v1/exchanges/amq.default')).status).toBe(200);
});

it('names the conflicting argument, and the cause of every other refusal', async () => {
  const { gateway } = world;
  const [queue, quorum, stream] = [await world.queue(), await world.queue(QUORUM), await world.queue(STREAM)];
  const cases = [
    [await gateway.put(`/v1/queues/${queue}`, { maxLength: 5 }), '409 topology-conflict', 'x-max-length'],
    [
      await gateway.put(`/v1/exchanges/${await world.exchange()}`, { type: 'direct' }),
      '409 topology-conflict',
      "'type'",
    ],
    [await gateway.put('/v1/exchanges/new', { type: 'x-unknown' }), '400 invalid-request', 'x-unknown'],
    [await gateway.put('/v1/exchanges/amq.new'), '403 forbidden', 'amq.'],
    [await gateway.put('/v1/queues/new', { type: 'quorum', durable: false }), '400 invalid-request', 'non-durable'],
    [
      await gateway.put('/v1/queues/new', { maxLength: 1, arguments: { 'x-max-length': 2 } }),
      '400 invalid-request',
      'conflicts',
    ],
    [await gateway.put('/v1/queues/new', { deadLetterExchange: 'hopgate.peers' }), '403 forbidden', 'hopgate.'],
    [await gateway.delete(`/v1/queues/${quorum}?ifEmpty`), '409 wrong-queue-type', 'quorum'],
    [
      await gateway.put('/v1/queues/new', { type: 'stream', arguments: { 'x-max-age': 'abc' } }),
      '400 invalid-request',
      'arg',
    ],
    [
      await gateway.put('/v1/exchanges/new', { alternateExchange: 'amq.default' }),
      '400 invalid-request',
      'alternateExchange',
    ],
    [
      await gateway.put('/v1/queues/new', { bindings: [{ source: 'amq.default' }] }),
      '403 forbidden',
      'cannot have bindings',
    ],
    [await gateway.post(`/v1/queues/${stream}/purge`), '409 wrong-queue-type', 'stream'],
  ];
  for (const [response, expected, cause] of cases)
    expect([verdict(response), response.body.detail]).toEqual([expected, expect.stringContaining(cause)]);
});

describe('a list', () => {
  it("is returned in pages, without the gateway's own queues and exchanges", async () => {
    for (const n of range(5)) await world.amqp.queue(`page${n}`);
    for (const kind of ['queues', 'exchanges']) {
      const names = [];
      for (let page = { next: '0' }; page.next; names.push(...page.items.map(({ name }) => name))) {
        page = (await world.gateway.get(`/v1/${kind}?limit=4&cursor=${page.next}`)).body;
        expect(page.items.length).toBeLessThanOrEqual(4);
      }
      const expected = (await world.listed(kind)).filter((name) => !name.startsWith('hopgate.'));
      expect(names).toEqual(
        expected.map((name) => name || 'amq.default').sort((a, b) => names.indexOf(a) - names.indexOf(b)),
      );
    }
  });

  it('returns a 501 that names MANAGEMENT_URL if that is not set', async () => {
    const response = await (await world.start()).get('/v1/queues');
    expect([verdict(response), response.body.detail]).toEqual([
      '501 not-configured',
      expect.stringContaining('MANAGEMENT_URL'),
    ]);
  });
});

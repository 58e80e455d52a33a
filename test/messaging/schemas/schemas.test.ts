import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { beforeAll, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { deliver, entryFor } from '../../jobs/inbound/senders.js';
import { EVERY_SECOND, IN_A_DECADE, inMs, runsOf, save } from '../../support/schedules.js';
import { scratchFile, scratchFolder } from '../../support/scratch.js';
import { range } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const folder = scratchFolder();
const put = (name, content) => writeFileSync(join(folder, name), JSON.stringify(content));
const ORDER = {
  $id: 'https://shop.example/schemas/order.json',
  type: 'object',
  required: ['id'],
  additionalProperties: false,
  properties: {
    id: { type: 'integer' },
    at: { type: 'string', format: 'date-time' },
    lines: { type: 'array', items: { $ref: 'line.json' } },
  },
};
const DRAFTS = {
  four: { $schema: 'http://json-schema.org/draft-04/schema#', maximum: 5, exclusiveMaximum: true },
  six: { $schema: 'http://json-schema.org/draft-06/schema#', items: [{ const: 'a' }] },
  2019: { $schema: 'https://json-schema.org/draft/2019-09/schema', items: [{}], unevaluatedItems: false },
  seven: { $schema: 'https://json-schema.org/draft-07/schema', items: [{ type: 'string' }] },
  latest: { prefixItems: [{ type: 'string' }], 'x-owner': 'shop', format: 'sku' },
  nested: { items: { $ref: '#' } },
  price: { multipleOf: 0.01 },
  phone: { pattern: '^\\d{3}\\-\\d{4}$' },
  inherited: { required: ['constructor'] },
};

const world = useWorld({
  env: async ({ database }) => {
    put('order.json', ORDER);
    put('line.json', { properties: { 'a/b': { enum: ['s', 'm'] } } });
    put('changing.json', true);
    writeFileSync(join(folder, 'flag.yaml'), 'enum: [no, 1.0]');
    const schemas = [
      { exchange: 'orders', routingKey: 'yaml', file: 'flag.yaml' },
      { exchange: 'orders', routingKey: 'order.*', file: 'order.json' },
      { queue: 'jobs', file: 'order.json' },
      { queue: 'changing', file: 'changing.json' },
      ...Object.entries(DRAFTS).map(([routingKey, schema]) => ({ exchange: 'orders', routingKey, schema })),
    ];
    writeFileSync(
      join(folder, 'config.yaml'),
      stringify({ schemas, inbound: [entryFor('github', { queue: 'jobs' })] }),
    );
    return { CONFIG_FILE: join(folder, 'config.yaml'), DATABASE_URL: await database() };
  },
});
const post = (path, body, headers) => world.gateway.post(path, body, headers);
const publish = (routingKey, body) => post('/v1/exchanges/orders/publish', { routingKey, body });

beforeAll(async () => {
  await world.amqp.bind(await world.amqp.queue('jobs'), await world.amqp.exchange('orders'));
});

const CE = { 'ce-specversion': '1.0', 'ce-id': '1', 'ce-source': '/s', 'ce-type': 'order.new' };
const compatible = (exchange, key) => (body) =>
  post(`/api/exchanges/${world.vhost}/${exchange}/publish`, {
    properties: {},
    routing_key: key,
    payload: JSON.stringify(body),
    payload_encoding: 'string',
  });

it.each(
  Object.entries({
    exchange: (body) => publish('order.new', body),
    queue: (body) => world.gateway.publish('jobs', { body }),
    'amq.default': (body) => post('/v1/exchanges/amq.default/publish', { routingKey: 'jobs', body }),
    batch: (body) => post('/v1/queues/jobs/publish/batch', [{ body }]),
    raw: (body) => post('/v1/queues/jobs/publish/raw', body, { 'content-type': 'text/plain' }),
    gzip: (body) => post('/v1/queues/jobs/publish/raw', gzipSync(JSON.stringify(body)), { 'content-encoding': 'gzip' }),
    base64: (body) => world.gateway.publish('jobs', { body: btoa(JSON.stringify(body)), encoding: 'base64' }),
    large: (body) => world.gateway.publish('jobs', { body: { lines: range(40_000).map(() => ({})), ...body } }),
    delayed: (body) => world.gateway.publish('jobs', { body, delayMs: 1 }),
    keyed: (body) => world.gateway.publish('jobs', { body }, { 'idempotency-key': 'one key' }),
    scheduled: (body) => save(world.gateway, 'once', { at: inMs(0), queue: 'jobs', message: { body } }),
    CloudEvent: (body) => post('/v1/exchanges/orders/publish/raw?cloudEvents=true', body, CE),
    inbound: (body) => deliver(world.gateway, 'github', { body: JSON.stringify(body) }),
    compatible: compatible('orders', 'order.new'),
    'compatible amq.default': compatible('amq.default', 'jobs'),
  }),
)('enforces the schema for this kind of publish: %s', async (_, send) => {
  const refused = await send({ id: 'seven' });
  expect([refused.status, refused.text]).toEqual([
    422,
    expect.stringMatching(/schema-violation.*\/id must be integer.*("published":"no"|was not published)/),
  ]);
  expect((await send({ id: 7 })).status).toBe(200);
  await expect.poll(() => world.amqp.depth('jobs')).toBe(1);
  expect(await world.amqp.drain('jobs')).toHaveLength(1);
});

it('enforces the schema for a request, and for a reply that is sent to the queue', async () => {
  expect(verdict(await post('/v1/queues/jobs/request', { body: {} }))).toBe('422 schema-violation no');
  const queue = await world.queue();
  await world.gateway.publish(queue, { body: 1, replyTo: 'jobs' });
  const [{ receipt }] = await world.gateway.pull(queue);
  const reply = (body) => post(`/v1/queues/${queue}/reply`, { receipt, message: { body } });
  expect([verdict(await reply({})), verdict(await reply({ id: 1 })), await world.amqp.bodies('jobs')]).toEqual([
    '422 schema-violation no',
    '200',
    [{ id: 1 }],
  ]);
});

it('reports each violation with its JSON pointer, and refuses the whole batch', async () => {
  const bad = { at: 'today', 'ex~tra': 1, lines: [{}, { 'a/b': 'xl' }] };
  expect((await publish('order.new', bad)).body.errors).toEqual([
    { field: '/id', message: 'is required' },
    { field: '/ex~0tra', message: 'is not allowed' },
    { field: '/at', message: 'must match format "date-time"' },
    { field: '/lines/1/a~1b', message: 'must be one of ["s","m"]' },
  ]);
  const batch = await post('/v1/queues/jobs/publish/batch', [
    { body: { id: 1 } },
    ...range(50).map(() => ({ body: 'text' })),
  ]);
  expect([batch.body.errors.length, batch.body.errors[0]]).toEqual([
    20,
    { field: '', message: 'must be JSON', index: 1 },
  ]);
  const bomb = await post('/v1/queues/jobs/publish/raw', gzipSync(Buffer.alloc(20_000_000)), {
    'content-encoding': 'gzip',
  });
  expect([bomb.body.detail, await world.amqp.depth('jobs')]).toEqual([expect.stringContaining('MAX_BODY_BYTES'), 0]);
  expect(
    await world.gateway.metric('hopgate_published_total{exchange="orders",outcome="schema-violation"}'),
  ).toBeGreaterThan(0);
});

it('applies the rules of each JSON Schema draft, and does not validate other routing keys', async () => {
  const deep = `{"routingKey":"nested","body":${'['.repeat(30_000)}${']'.repeat(30_000)}}`;
  const refused = [
    await publish('four', 5),
    await publish('six', ['b']),
    await publish('2019', [1, 2]),
    await publish('yaml', false),
    await publish('seven', [1]),
    await publish('latest', [1]),
    await publish('inherited', {}),
    await post('/v1/exchanges/orders/publish', deep),
  ];
  const taken = [
    await publish('four', 4),
    await publish('six', ['a', 1]),
    await publish('2019', [1]),
    await publish('yaml', 1),
    await publish('seven', ['a', 1]),
    await publish('latest', ['a', 1]),
    await publish('order.new.eu', 'text'),
  ];
  expect([refused.map(verdict), taken.map(verdict)]).toEqual([
    Array(8).fill('422 schema-violation no'),
    Array(7).fill('200'),
  ]);
  expect(await world.amqp.drain('jobs')).toHaveLength(7);
  expect(world.gateway.logs.flatMap(({ warning }) => warning ?? []).join()).toMatch(/sku.*x-owner/);
});

it('accepts decimal prices and loosely escaped patterns, and returns 413 for a body with too many values', async () => {
  const verdicts = async (key, bodies) =>
    (
      await Promise.all(
        bodies.map((body) => post('/v1/exchanges/orders/publish', { routingKey: key, body, encoding: 'json' })),
      )
    ).map(({ status }) => status);
  expect(await verdicts('price', [19.99, -0.07, 0, 123456789012.15, 1e21, 19.991, 1e-7])).toEqual([
    200, 200, 200, 200, 200, 422, 422,
  ]);
  expect(await verdicts('phone', ['555-0100', '5550100', '5'.repeat(5000)])).toEqual([200, 422, 422]);
  expect(await verdicts('nested', [Array(500_000).fill(0)])).toEqual([413]);
  expect(await world.amqp.drain('jobs')).toHaveLength(6);
});

it('reloads a changed schema file, and then fails the run of a schedule that was saved earlier', async () => {
  const queue = await world.amqp.queue('changing');
  await save(world.gateway, 'earlier', { at: IN_A_DECADE, queue, message: { body: 1 } });
  put('changing.json', { type: 'object' });
  await expect.poll(async () => (await world.gateway.publish(queue, { body: 1 })).status).toBe(422);
  expect(verdict(await post('/v1/schedules/earlier/run'))).toBe('422 schema-violation no');
  await expect
    .poll(runsOf(world.gateway, 'earlier'))
    .toMatchObject([{ status: 'failed', detail: expect.stringContaining('must be object') }]);
});

it('warns about each target that does not exist, and enforces schemas for schedules in the config file', async () => {
  const queue = await world.queue();
  const targets = [{ queue }, { exchange: 'orders' }, { exchange: 'amq.default' }, { exchange: 'odrers' }];
  const config = {
    schemas: [...targets, { exchange: 'odrers' }, { queue: 'josb' }].map((target) => ({ ...target, schema: false })),
    schedules: [{ name: 'refused', cron: EVERY_SECOND, queue, message: { body: 1 } }],
  };
  const gateway = await world.start({ CONFIG_FILE: scratchFile('config.yaml', stringify(config)) });
  await expect
    .poll(() => gateway.logs.filter(({ msg }) => msg === 'A schema is for a target that does not exist'))
    .toMatchObject([{ exchange: 'odrers' }, { queue: 'josb' }]);
  await expect
    .poll(async () => (await gateway.get('/v1/schedules/refused')).body.lastResult?.outcome)
    .toBe('schema-violation');
  expect(await world.amqp.depth(queue)).toBe(0);
});

import { beforeAll, describe, expect, it } from 'vitest';
import { scratchFile } from '../support/scratch.js';
import { inTime, range, until } from '../support/until.js';
import { statuses, useWorld, verdict } from '../support/world.js';

const SECRETS = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
const CONFIG = `
keys:
  - name: shop
    key: the-shop-key
    scopes:
      - write:exchange/topic/order.*
      - read:exchange/*/order.*
      - read:queue/shop.*
      - write:queue/shop.*
      - configure:queue/shop.*
      - configure:exchange/shop.*
      - read:exchange/shop.*
      - write:exchange/shop.*
  - {name: slow, key: the-slow-key, scopes: [admin], ratePerSecond: 1}
  - {name: wide, key: the-wide-key, scopes: ["write:exchange/*", "write:exchange/a%2Fb/#"]}
`;
const world = useWorld({
  env: ({ broker }) => ({
    ...SECRETS,
    LOG_LEVEL: 'trace',
    MANAGEMENT_URL: broker.managementUrl,
    CONFIG_FILE: scratchFile('config.yaml', CONFIG),
  }),
});
let shop;

beforeAll(async () => {
  shop = world.gateway.as('the-shop-key');
  for (const type of ['topic', 'direct', 'fanout', 'headers']) await world.amqp.exchange(type, type);
  for (const queue of ['shop.jobs', 'secret'])
    await world.amqp.bind(await world.amqp.queue(queue), 'topic', queue === 'secret' ? 'secret' : 'order.*');
});

const mint = (client, ...scopes) => client.post('/v1/tokens', { scopes });

it('allows the operations that a scope grants', async () => {
  expect((await shop.post('/v1/exchanges/topic/publish', { routingKey: 'order.new', body: 1 })).status).toBe(200);
  expect(
    (
      await shop.post('/v1/exchanges/amq.default/publish', {
        routingKey: 'shop.jobs',
        body: 2,
        replyTo: 'shop.replies',
      })
    ).status,
  ).toBe(200);
  expect(statuses(await shop.settle('ack', 'shop.jobs', await shop.pull('shop.jobs', { max: 2 })))).toEqual([200, 200]);
  const bindings = ['topic', 'direct'].map((source) => ({ source, routingKey: 'order.new' }));
  expect(
    (
      await shop.put('/v1/queues/shop.bound', {
        bindings,
        deadLetterExchange: 'topic',
        deadLetterRoutingKey: 'order.dead',
      })
    ).status,
  ).toBe(200);
  expect((await shop.delete('/v1/queues/shop.bound')).status).toBe(200);
  expect((await shop.get('/v1/queues')).body.items.map(({ name }) => name)).toEqual(['shop.jobs']);
});

describe('a narrow scope cannot be widened', () => {
  const message = (routingKey, more) => ({ routingKey, body: 1, ...more });
  it.each([
    ['by another key', 'post', '/v1/exchanges/topic/publish', message('secret')],
    ['by a raw publish', 'post', '/v1/exchanges/topic/publish/raw?routingKey=secret'],
    ['by a delay', 'post', '/v1/exchanges/topic/publish', message('secret', { delayMs: 1 })],
    ['by a request', 'post', '/v1/exchanges/topic/request', message('secret')],
    [
      'by one entry of a batch',
      'post',
      '/v1/exchanges/topic/publish/batch',
      { messages: [message('order.new'), message('secret')] },
    ],
    ['by amq.default', 'post', '/v1/exchanges/amq.default/publish', message('secret')],
    ['by a replyTo that a worker would answer', 'post', '/v1/queues/shop.jobs/publish', { body: 1, replyTo: 'secret' }],
    ['by # in a subscription', 'get', '/v1/exchanges/topic/events?routingKey=%23'],
    ['by a second pattern', 'get', '/v1/exchanges/topic/events?routingKey=order.new&routingKey=order.%23'],
    ['by a binding', 'post', '/v1/queues/shop.jobs/bind', { source: 'topic', routingKey: '*.*' }],
    [
      'by a binding to a fanout exchange',
      'post',
      '/v1/queues/shop.jobs/bind',
      { source: 'fanout', routingKey: 'order.new' },
    ],
    [
      'by a binding to a headers exchange',
      'put',
      '/v1/queues/shop.new',
      { bindings: [{ source: 'headers', routingKey: 'order.new' }] },
    ],
    ['by an exchange of its own', 'post', '/v1/exchanges/shop.own/bind', { source: 'topic', routingKey: '#' }],
    ['by a dead-letter exchange', 'put', '/v1/queues/shop.new', { deadLetterExchange: 'topic' }],
    [
      'by a dead-letter key',
      'put',
      '/v1/queues/shop.new',
      { deadLetterExchange: 'topic', arguments: { 'x-dead-letter-routing-key': 'secret' } },
    ],
    [
      'by dead-lettering to the default exchange',
      'put',
      '/v1/queues/shop.new',
      { arguments: { 'x-dead-letter-exchange': '' } },
    ],
    ['by an alternate exchange', 'put', '/v1/exchanges/shop.new', { alternateExchange: 'topic' }],
    [
      'by an alternate exchange in arguments',
      'put',
      '/v1/exchanges/shop.new',
      { arguments: { 'alternate-exchange': 'topic' } },
    ],
    ['by reading a queue as a stream', 'get', '/v1/streams/secret/events'],
    ['by minting', 'post', '/v1/tokens', { scopes: ['read:queue/shop.a', 'read:queue/shop*'] }],
    ['by minting more keys', 'post', '/v1/tokens', { scopes: ['read:exchange/topic/order.#'] }],
    ['by minting admin', 'post', '/v1/tokens', { scopes: ['admin'] }],
  ])('%s', async (_, method, path, body) => {
    expect((await shop.call(method, path, body)).body.code).toBe('forbidden');
    expect([await world.amqp.depth('secret'), await world.amqp.depth('shop.jobs')]).toEqual([0, 0]);
    expect([...(await world.listed('queues')), ...(await world.listed('exchanges'))]).not.toContain('shop.new');
  });

  it.each(['topic', 'fanout', 'headers'])(
    'by subscribing to a %s exchange together with a client that may see every message',
    async (exchange) => {
      const path = `/v1/exchanges/${exchange}/events`;
      const [all, narrow] = [await world.gateway.subscribe(path), await shop.subscribe(path)];
      for (const routingKey of ['private', 'order.a.b']) await world.amqp.publish({ exchange, routingKey }, routingKey);
      await world.amqp.publish({ exchange, routingKey: 'order.new' }, 'allowed');
      await Promise.all([all.received(3), narrow.received(1)]);
      expect(narrow.bodies).toEqual(['allowed']);
      await world.amqp.drain('shop.jobs');
    },
  );

  it("by another queue's receipt", async () => {
    await world.amqp.send('secret', 1);
    const leased = await world.gateway.pull('secret');
    expect(statuses(await shop.settle('ack', 'shop.jobs', leased))).toEqual([410]);
    expect(statuses(await world.gateway.settle('ack', 'secret', leased))).toEqual([200]);
  });

  it('by a wildcard that would match amq.default', async () => {
    const wide = world.gateway.as('the-wide-key');
    expect(verdict(await wide.post('/v1/exchanges/amq.default/publish', message('secret')))).toBe('403 forbidden no');
    expect((await mint(wide, 'write:exchange/amq.default')).status).toBe(403);
    expect((await mint(wide, 'write:exchange/a/#.#.#')).status).toBe(400);
  });

  it("by dead-lettering to any queue name, which would include the gateway's own queues", async () => {
    const { token } = (await mint(world.gateway, 'write:queue/*', 'configure:queue/*')).body;
    expect(
      (await world.gateway.as(token).put('/v1/queues/shop.new', { deadLetterExchange: 'amq.default' })).status,
    ).toBe(403);
  });

  it("to the gateway's own queues, which even admin cannot reach", async () => {
    const [inbox] = (await world.listed('queues')).filter((name) => name.startsWith('hopgate.replica.'));
    expect(verdict(await world.gateway.post('/v1/exchanges/amq.default/publish', message(inbox)))).toBe(
      '403 forbidden no',
    );
    expect((await world.gateway.post('/v1/queues/secret/bind', { source: 'hopgate.peers' })).status).toBe(403);
  });
});

describe('topology that moves messages needs read on the source and write on the destination', () => {
  const mine = ['read:exchange/direct', 'write:exchange/direct', 'read:exchange/fanout', 'write:exchange/fanout'];
  const from = (source, routingKey) => ({ source, routingKey });
  const [payroll, outbox] = ['configure:queue/payroll', 'configure:exchange/outbox'];
  const expiring = { messageTtlMs: 0, deadLetterExchange: 'fanout' };
  const orders = 'write:exchange/topic/order.*';
  const topic = ['configure:exchange/topic', orders];
  const jobs = ['configure:queue/shop.jobs', 'read:exchange/topic/order.new'];
  it.each([
    ['put', 'queues/payroll', expiring, [payroll], 'read:queue/payroll'],
    [
      'put',
      'queues/payroll',
      { ...expiring, bindings: [from('fanout')] },
      [payroll, 'read:queue/payroll'],
      'write:queue/payroll',
    ],
    ['post', 'queues/payroll/bind', from('direct', 'a'), [payroll], 'write:queue/payroll'],
    [
      'put',
      'exchanges/outbox',
      { alternateExchange: 'fanout' },
      [outbox, 'read:exchange/outbox/a'],
      'read:exchange/outbox',
    ],
    ['post', 'exchanges/topic/bind', from('direct', 'payment'), topic, 'write:exchange/topic/payment'],
    ['post', 'exchanges/topic/bind', from('fanout', 'order.new'), topic, 'write:exchange/topic'],
    ['post', 'queues/shop.jobs/unbind', from('topic', 'order.gone'), jobs, 'read:exchange/topic/order.gone'],
  ])('%s %s %j', async (method, path, body, scopes, needed) => {
    const attempt = async (...more) => {
      const { token } = (await mint(world.gateway, ...mine, ...scopes, ...more)).body;
      return world.gateway.as(token).call(method, `/v1/${path}`, body);
    };
    expect((await attempt()).body).toMatchObject({ status: 403, detail: expect.stringContaining(`"${needed}"`) });
    expect((await attempt(needed)).status).toBe(200);
    if (path.endsWith('/bind')) await world.gateway.post(`/v1/${path.replace('bind', 'unbind')}`, body);
  });
});

it.each(['%23', '%2A', '%2a', 'alice%2E%23'])('treats the user id %s in a scope as literal text', async (id) => {
  const scopes = ['read', 'write'].map((verb) => `${verb}:exchange/topic/user.${id}`);
  const user = world.gateway.as((await mint(world.gateway, ...scopes)).body.token);
  const publish = async (routingKey) =>
    (await user.post('/v1/exchanges/topic/publish', { routingKey, body: 1, mandatory: false })).status;
  expect([await publish('user.alice'), await publish(`user.${decodeURIComponent(id)}`)]).toEqual([403, 200]);
  for (const query of ['', '?routingKey=user.alice', `?routingKey=user.${id}`])
    expect((await user.events(`/v1/exchanges/topic/events${query}`)).status).toBe(403);
  expect((await mint(user, `read:exchange/topic/user.${decodeURIComponent(id)}`)).status).toBe(403);
  expect((await mint(user, scopes[0])).status).toBe(200);
});

it('counts a reply against ratePerSecond, and keeps the lease of a refused reply for a retry', async () => {
  const [queue, replyTo, slow] = [await world.queue(), await world.queue(), world.gateway.as('the-slow-key')];
  await world.amqp.publish({ routingKey: queue, replyTo }, ...range(20));
  const reply = async ({ receipt }) =>
    verdict(await slow.post(`/v1/queues/${queue}/reply`, { receipt, message: { body: 1 } }));
  const leased = await slow.pull(queue, { max: 20 });
  const verdicts = await Promise.all(leased.map(reply));
  expect(new Set(verdicts)).toEqual(new Set(['200', '429 rate-limited no']));
  expect(await world.amqp.depth(replyTo)).toBe(verdicts.filter((text) => text === '200').length);
  await expect.poll(() => reply(leased[verdicts.indexOf('429 rate-limited no')])).toBe('200');
});

describe('a token issued by the gateway', () => {
  it('has only its own scopes, on every replica that has the same TOKEN_SECRET', async () => {
    const { token } = (await mint(shop, 'read:queue/shop.jobs')).body;
    const [same, stranger] = await Promise.all([
      world.start(SECRETS),
      world.start({ ...SECRETS, TOKEN_SECRET: `x${SECRETS.TOKEN_SECRET}` }),
    ]);
    expect((await same.as(token).get('/v1/queues/shop.jobs')).status).toBe(200);
    expect((await same.as(token).publish('shop.jobs', { body: 1 })).status).toBe(403);
    expect((await stranger.as(token).get('/v1/queues/shop.jobs')).status).toBe(401);
  });

  it('is the only credential accepted in a URL, and only on the event routes', async () => {
    const nobody = world.gateway.as();
    const { token } = (await mint(shop, 'read:queue/shop.jobs')).body;
    (await nobody.subscribe(`/v1/queues/shop.jobs/events?access_token=${token}`)).close();
    expect((await nobody.get(`/v1/queues/shop.jobs?access_token=${token}`)).status).toBe(401);
    expect((await nobody.events('/v1/queues/shop.jobs/events?access_token=the-shop-key')).status).toBe(401);
  });

  it('cannot create a token that outlives it, and has its streams closed when it expires', async () => {
    const { parent, child, path, events } = await inTime(2000, async (ttlMs) => {
      const parent = (await shop.post('/v1/tokens', { scopes: ['read:exchange/topic/order.new'], ttlMs })).body;
      const child = (await mint(world.gateway.as(parent.token), 'read:exchange/topic/order.new')).body;
      const path = `/v1/exchanges/topic/events?access_token=${child.token}`;
      return { parent, child, path, events: await world.gateway.as().subscribe(path) };
    });
    expect(child.expiresAt).toBe(parent.expiresAt);
    expect(await events.closedWith()).toMatchObject({
      status: 401,
      code: 'unauthenticated',
    });
    await until(() => Date.now() >= Date.parse(child.expiresAt));
    expect((await world.gateway.as().events(path)).problem.detail).toContain('expired');
  });
});

it('keeps keys and tokens out of the log and the metrics, even at the trace level', async () => {
  const { token } = (await mint(shop, 'read:queue/shop.jobs')).body;
  const responses = await Promise.all(
    [`/nowhere?access_token=${token}`, `/v1/queues/%FF?access_token=${token}`, '/v1/queues/secret'].map((path) =>
      shop.get(path),
    ),
  );
  const everything = [
    world.gateway.run.output,
    (await world.gateway.get('/metrics')).text,
    ...responses.map(({ text }) => text),
  ].join();
  expect(everything).toContain('"route":"/v1/tokens"');
  expect(everything).not.toMatch(/the-(shop|admin|wide)-key|eyJ|5f1c9e0a/);
});

import { hash } from 'node:crypto';
import { once } from 'node:events';
import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { expect, it } from 'vitest';
import { MIB, rawRequest } from '../support/memory.js';
import { startReloading } from '../support/reloading.js';
import { scratchFile } from '../support/scratch.js';
import { serve } from '../support/serve.js';
import { range, until } from '../support/until.js';
import { statuses, STREAM, useWorld, verdict } from '../support/world.js';

const world = useWorld({ env: false });
const TOKEN_SECRET = '5f1c9e0a7b3d48e6a2c4f8091b7d3e65';
const keyOf = (name, more) => ({ name, key: `the-${name}-secret`, scopes: ['admin'], ...more });

/** Starts a gateway with the keys `greedy` and `light`, and returns a client for each. */
async function twoCallers(env, greedyLimits, start = startReloading) {
  const keys = [keyOf('greedy', greedyLimits), keyOf('light')];
  const { gateway, change } = await start(world, { keys }, { TOKEN_SECRET, ...env });
  return { gateway, change, greedy: gateway.as(keys[0].key), light: gateway.as(keys[1].key) };
}

/** Repeats the attempt until it is refused. Returns the number of successes, and the refusal. */
async function exhaust(attempt) {
  for (let count = 0; count < 1000; count++) {
    const { status, body } = await attempt();
    if (status !== 200) return { count, status, detail: body.detail };
  }
  throw new Error('It was never refused');
}

const opening =
  (client, queue, query = '') =>
  async () => {
    const events = await client.events(`/v1/queues/${queue}/events${query}`);
    await until(() => events.events.length > 0);
    world.later(events.close);
    const [{ event, data }] = events.events;
    return { status: event === 'ready' ? 200 : data.status, body: data };
  };
const pulling = (client, queue, max) => () => client.post(`/v1/queues/${queue}/pull`, { max, leaseMs: 600_000 });
const mint = async (client, terms) =>
  client.as((await client.post('/v1/tokens', { scopes: ['admin'], ...terms })).body.token);
const reserved = (count, limit) => ({
  count,
  status: 429,
  detail: expect.stringMatching(`${limit}.* reserved for callers`),
});

it('reserves part of MAX_HELD_BYTES for other callers', async () => {
  const { greedy, light } = await twoCallers({ MAX_HELD_BYTES: 16 * MIB });
  const [large, small] = [await world.queue(), await world.queue()];
  await world.amqp.send(large, ...Array(20).fill(Buffer.alloc(MIB, 97)));
  await world.amqp.send(small, 1, 2);
  expect(await exhaust(pulling(greedy, large, 4))).toEqual(reserved(3, 'MAX_HELD_BYTES'));
  expect((await opening(greedy, small)()).status).toBe(429);
  expect(await light.pull(small)).toHaveLength(1);
  expect((await opening(light, small)()).status).toBe(200);
  expect(await light.pull(large)).toHaveLength(1);
  await expect.poll(() => world.amqp.depth(large)).toBe(7);
});

it('reserves part of MAX_LEASES and MAX_CLIENTS for other callers, and counts a token against its key', async () => {
  const { greedy, light } = await twoCallers({ MAX_LEASES: 40, MAX_CLIENTS: 8 });
  const [queue, idle] = [await world.queue(), await world.queue()];
  await world.amqp.send(queue, ...range(50));
  const token = await mint(greedy);
  expect(await exhaust(pulling(token, queue, 10))).toEqual(reserved(3, 'MAX_LEASES'));
  expect((await pulling(greedy, queue, 1)()).status).toBe(429);
  expect(await light.pull(queue, { max: 2, leaseMs: 600_000 })).toHaveLength(2);
  expect(await exhaust(opening(greedy, idle, '?autoAck=true'))).toEqual(reserved(6, 'MAX_CLIENTS'));
  expect(await light.pull(queue, { autoAck: true })).toHaveLength(1);
  const metrics = await light.metrics();
  const use = (caller) =>
    ['leases', 'clients'].map((name) => metrics.get(`hopgate_caller_${name}{caller="${caller}"}`));
  expect([use('greedy'), use('light')]).toEqual([
    [30, 6],
    [2, 0],
  ]);
});

it('reserves part of the in-flight budgets for other callers', async () => {
  const behindProxy = async (_, config, env) => {
    return {
      gateway: await world.startBehindProxy({
        CONFIG_FILE: scratchFile('config.yaml', JSON.stringify(config)),
        ...env,
      }),
    };
  };
  const env = { MAX_IN_FLIGHT: 20, MAX_BODY_BYTES: MIB, MAX_IN_FLIGHT_BYTES: 4 * MIB, CONFIRM_TIMEOUT_MS: 60_000 };
  const { gateway, greedy, light } = await twoCallers(env, {}, behindProxy);
  const queues = await Promise.all(range(17).map(() => world.queue()));
  await light.publish(queues[0], { body: 'opens the channel' });
  const letThrough = gateway.proxy.holdConfirms();
  const publishing = queues.slice(1).map((queue) => greedy.publish(queue, { body: 1 }));
  expect((await Promise.race(publishing)).body.detail).toMatch(/MAX_IN_FLIGHT \(20\).* reserved for callers/);
  const admitted = light.publish(queues[0], { body: 2 });
  await expect.poll(() => light.metric('hopgate_publishes_in_flight')).toBe(16);
  await expect.poll(() => world.amqp.depth(queues[0])).toBe(2);
  letThrough();
  expect([verdict(await admitted), statuses(await Promise.all(publishing)).sort()]).toEqual([
    '200',
    [...Array(15).fill(200), 429],
  ]);

  const head = `POST /v1/queues/${queues[0]}/publish/raw HTTP/1.1\r\nAuthorization: ${greedy.headers.authorization}`;
  const upload = `${head}\r\nContent-Length: ${MIB}\r\n\r\n${'a'.repeat(MIB - 1)}`;
  const sockets = await Promise.all(range(4).map(() => rawRequest(world, gateway, upload)));
  expect(String(await Promise.race(sockets.map((socket) => once(socket, 'data'))))).toMatch(
    /^HTTP\/1.1 429 .*reserved/s,
  );
  expect(verdict(await light.post(`/v1/queues/${queues[0]}/publish/raw`, 'a'.repeat(MIB / 2)))).toBe('200');
});

it('reserves nothing when the gateway has only one key', async () => {
  const { light: gateway, change } = await twoCallers({ MAX_LEASES: 40 });
  await change({ keys: [keyOf('light')] });
  const queue = await world.queue();
  await world.amqp.send(queue, ...range(50));
  const { count, detail } = await exhaust(pulling(await mint(gateway), queue, 10));
  expect([count, detail]).toEqual([4, 'Leases have reached MAX_LEASES (40). Settle some, then try again.']);
});

it('applies a key’s maxLeases and maxClients to the key and its tokens, and follows a config reload', async () => {
  const { greedy, light, change } = await twoCallers({}, { maxLeases: 5, maxClients: 3 });
  const [queue, idle] = [await world.queue(), await world.queue()];
  await world.amqp.send(queue, ...range(20));
  const token = await mint(greedy);
  const leased = await token.pull(queue, { max: 10, leaseMs: 600_000 });
  expect(leased).toHaveLength(5);
  expect(await exhaust(pulling(greedy, queue, 1))).toEqual({
    count: 0,
    status: 429,
    detail: expect.stringContaining("caller's maxLeases (5)"),
  });
  await light.settle('ack', queue, leased);
  const feed = await greedy.subscribe(`/v1/queues/${queue}/events?prefetch=100&leaseMs=600000`);
  await greedy.settle('ack', queue, await feed.received(5));
  await greedy.settle('ack', queue, (await feed.received(10)).slice(5));
  await greedy.settle('ack', queue, (await feed.received(15)).slice(10));
  expect(feed.messages.map(({ redelivered }) => redelivered)).toEqual(Array(15).fill(false));

  expect(await exhaust(opening(token, idle))).toEqual({
    count: 2,
    status: 429,
    detail: expect.stringContaining("caller's maxClients (3)"),
  });
  expect(verdict(await greedy.post(`/v1/queues/${idle}/request`, { body: 1 }))).toBe('429 overloaded no');
  await change({ keys: [keyOf('greedy', { maxClients: 4 }), keyOf('light')] });
  expect(await exhaust(opening(token, idle))).toMatchObject({ count: 1, status: 429 });
});

it('applies a token’s maxClients to the token and to the tokens that it creates', async () => {
  const { greedy } = await twoCallers();
  const idle = await world.queue();
  const [parent, sibling] = [await mint(greedy, { maxClients: 3 }), await mint(greedy, { maxClients: 1 })];
  const [narrow, wide] = [await mint(parent, { maxClients: 1 }), await mint(parent, { maxClients: 100 })];
  const opened = [];
  for (const token of [narrow, wide, await mint(parent), sibling]) opened.push(await exhaust(opening(token, idle)));
  expect(opened.map(({ count, detail }) => [count, /token's maxClients \((\d+)/.exec(detail)[1]])).toEqual([
    [1, '1'],
    [2, '3'],
    [0, '3'],
    [1, '1'],
  ]);
  expect(verdict(await greedy.post('/v1/tokens', { scopes: ['admin'], maxClients: 0 }))).toBe('400 invalid-request');
});

it('counts all subjects of an identity, and their tokens, as one caller', async () => {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const jwks = JSON.stringify({ keys: [await exportJWK(publicKey)] });
  const JWKS_URL = await serve(world, (_, response) => response.end(jwks));
  const identities = [
    { name: 'everyone', subject: 'pod:*', scopes: ['monitor'] },
    { name: 'shop', subject: 'pod:shop:*', scopes: ['admin'], maxClients: 2 },
  ];
  const env = { JWKS_URL, JWT_ISSUER: 'https://id.example.com', JWT_AUDIENCE: 'hopgate', TOKEN_SECRET };
  const { gateway } = await startReloading(world, { identities }, env);
  const as = async (sub, scope) => {
    const claims = { iss: env.JWT_ISSUER, aud: 'hopgate', sub, scope, exp: Date.now() / 1000 + 600 };
    return gateway.as(await new SignJWT(claims).setProtectedHeader({ alg: 'ES256' }).sign(privateKey));
  };
  const idle = await world.queue();
  const clients = [
    await as('pod:shop:1'),
    await mint(await as('pod:shop:2')),
    await as('pod:shop:3'),
    await as('ann', 'admin'),
  ];
  const opened = [];
  for (const client of clients) opened.push(await opening(client, idle)());
  expect(statuses(opened)).toEqual([200, 200, 429, 200]);
  const metrics = await clients[0].metrics();
  expect(['shop', 'oidc'].map((name) => metrics.get(`hopgate_caller_clients{caller="${name}"}`))).toEqual([2, 1]);
});

it('counts the messages that each caller publishes and receives, through pulls and all event streams', async () => {
  const { greedy, light } = await twoCallers();
  const [{ exchange, queue }, stream] = [await world.route(), await world.queue(STREAM)];
  await world.amqp.bind(stream, exchange);
  const listeners = [
    await light.subscribe(`/v1/exchanges/${exchange}/events`),
    await light.subscribe(`/v1/streams/${stream}/events`),
  ];
  await greedy.post(`/v1/exchanges/${exchange}/publish/batch`, { messages: range(5).map((body) => ({ body })) });
  await (await mint(greedy)).post(`/v1/exchanges/${exchange}/publish`, { body: 5 });
  await greedy.publish('missing', { body: 1 });
  expect(await greedy.pull(queue, { max: 2, autoAck: true })).toHaveLength(2);
  const feed = await light.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  await Promise.all([...listeners.map((listener) => listener.received(6)), feed.received(4)]);
  const totals = [...(await light.metrics())].filter(([series]) => /^hopgate_caller_.*_total/.test(series));
  expect(Object.fromEntries(totals)).toEqual({
    'hopgate_caller_published_total{caller="greedy"}': 6,
    'hopgate_caller_published_total{caller="light"}': 0,
    'hopgate_caller_delivered_total{caller="greedy"}': 2,
    'hopgate_caller_delivered_total{caller="light"}': 16,
    'hopgate_caller_refused_total{caller="greedy",code="queue-not-found"}': 1,
  });
});

it('logs refusals with the caller, the target and the address, and rate-limits those log lines', async () => {
  const { gateway, greedy, light } = await twoCallers({}, { ratePerSecond: 1, scopes: ['write:queue/*'] });
  const queue = await world.queue();
  const messages = [{ body: 1 }, { body: 2 }];
  await Promise.all(
    range(200).map(() =>
      greedy.post(`/v1/queues/${queue}/publish/batch`, { messages }, { 'x-forwarded-for': '192.0.2.7' }),
    ),
  );
  await greedy.post('/v1/queues/line%0Abreak/pull');
  await gateway.as('a-wrong-secret').get(`/v1/queues/${queue}/events?access_token=a-wrong-token`);
  const refusals = () => gateway.logs.filter(({ msg }) => msg === 'A request was refused');
  await expect.poll(() => refusals().at(-1)?.code).toBe('unauthenticated');
  const address = '127.0.0.1';
  expect(refusals().length).toBeLessThan(10);
  expect([refusals()[0], ...refusals().slice(-2)]).toMatchObject([
    {
      caller: 'greedy',
      code: 'rate-limited',
      route: 'POST /v1/queues/{queue}/publish/batch',
      target: queue,
      address,
      forwardedFor: '192.0.2.7',
    },
    { caller: 'greedy', code: 'forbidden', target: 'line\nbreak', address },
    { caller: 'hopgate.unknown', code: 'unauthenticated', target: queue, address },
  ]);
  expect(gateway.run.output).not.toMatch(/-secret|a-wrong-token/);
  expect(await light.metric('hopgate_caller_refused_total{caller="greedy",code="rate-limited"}')).toBe(200);
});

it('accepts several secrets for one key, which share its idempotency records and its limits', async () => {
  const [old, next] = ['the-old-secret', 'the-new-secret'];
  const shop = (secrets) => ({ keys: [{ name: 'shop', scopes: ['admin'], maxClients: 1, ...secrets }] });
  const { gateway, change } = await startReloading(world, shop({ key: old }));
  const [queue, idle] = [await world.queue(), await world.queue()];
  const publish = (secret) => gateway.as(secret).publish(queue, { body: 1 }, { 'idempotency-key': 'once' });
  await publish(old);
  const events = await gateway.as(old).subscribe(`/v1/queues/${idle}/events`);

  await change(shop({ key: [old, next] }));
  for (const secret of [old, next]) expect((await publish(secret)).headers['idempotency-replayed']).toBe('true');
  expect((await opening(gateway.as(next), idle)()).status).toBe(429);
  await change(shop({ sha256: [next, 'a-third-secret'].map((secret) => hash('sha256', secret)) }));
  expect([verdict(await publish(old)), verdict(await publish(next)), events.ended]).toEqual([
    '401 unauthenticated no',
    '200',
    false,
  ]);
  expect(await world.amqp.depth(queue)).toBe(1);

  expect((await change(shop({ key: [] }))).cause).toContain('key must be one value, or a list of 1 to 10');
  expect((await change(shop({ key: [next, 'short'] }))).cause).toContain('key item 1');
  const twice = { keys: [...shop({ key: [old, next] }).keys, { name: 'other', key: next, scopes: ['admin'] }] };
  expect((await change(twice)).cause).toContain('is the same as an earlier key');
  expect(gateway.run.output).not.toContain(next);
});

it('counts a schedule’s runs against the rate limit of the key that saved it', async () => {
  const { greedy, light, change } = await twoCallers({ DATABASE_URL: await world.database() });
  const [limited, free] = [await world.queue(), await world.queue()];
  const save = (client, name, queue) =>
    client.put(`/v1/schedules/${name}`, { cron: '* * * * * *', queue, message: { body: 1 } });
  const token = await mint(greedy);
  for (const n of range(10))
    await Promise.all([save(n % 2 ? token : greedy, `limited${n}`, limited), save(light, `free${n}`, free)]);
  await change({ keys: [keyOf('greedy', { ratePerSecond: 2 }), keyOf('light')] });
  const started = Date.now();
  const before = await Promise.all([limited, free].map(world.amqp.depth));
  await until(async () => (await world.amqp.depth(free)) > before[1] + 40);
  const fired = (await world.amqp.depth(limited)) - before[0];
  // The bound is the sum of the runs in progress at the config change, one burst, and the steady rate.
  expect(fired).toBeLessThanOrEqual(10 + 2 + (2 * (Date.now() - started)) / 1000);
  expect(fired).toBeGreaterThan(0);
  expect(await light.metric('hopgate_caller_published_total{caller="greedy"}')).toBeGreaterThan(0);
  const { body } = await light.get('/v1/schedules?prefix=limited');
  expect(body.items.map(({ detail }) => detail)).toContainEqual(expect.stringContaining('ratePerSecond is 2'));
});

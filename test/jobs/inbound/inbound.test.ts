import { request } from 'node:http';
import { Webhook } from 'standardwebhooks';
import { beforeAll, describe, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';
import { deliver, entryFor, OTHER_SECRET, PROVIDERS, SECRET } from './senders.js';

const configOf = (sections) => scratchFile('config.yaml', stringify(sections));
const inbound = [
  ...PROVIDERS.map((provider) => entryFor(provider, { exchange: 'hooks' })),
  entryFor('github', { name: 'unheard', exchange: 'amq.topic' }),
  entryFor('github', { name: 'no-exchange', exchange: 'none' }),
  entryFor('standard', { name: 'direct', queue: 'direct' }),
  entryFor('stripe', { name: 'hasty', exchange: 'hooks', timeoutMs: 500 }),
];
const world = useWorld({ env: () => ({ CONFIG_FILE: configOf({ inbound }) }) });
const taken = () => world.gateway.pull('all', { max: 100, waitMs: 0, autoAck: true, encoding: 'base64' });
const counted = (name, outcome) =>
  world.gateway.metric(`hopgate_inbound_total{inbound="${name}",outcome="${outcome}"}`);

beforeAll(async () => {
  await world.amqp.exchange('hooks');
  for (const queue of ['all', 'copy']) await world.amqp.bind(await world.amqp.queue(queue), 'hooks');
});

describe.each(PROVIDERS)('from %s', (provider) => {
  it('publishes a call once, byte for byte, and without credential headers', async () => {
    await world.amqp.drain('copy');
    const headers = {
      cookie: 'a=hunter2',
      'x-region': 'eu',
      'x-shopify-access-token': 'hunter2',
      'content-type': 'text/x-json',
    };
    const first = await deliver(world.gateway, provider, { id: 'd-1', headers });
    const repeat = await deliver(world.gateway, provider, { id: 'd-1' });
    expect([first.body, repeat.body]).toEqual([
      { messageId: 'd-1', routed: true },
      { messageId: 'd-1', routed: true, duplicate: true },
    ]);
    const [message, ...more] = await world.amqp.drain('copy');
    expect([String(message.body), more]).toEqual([first.sent, []]);
    expect(message).toMatchObject({
      routingKey: `${provider}.thing.made`,
      messageId: 'd-1',
      contentType: 'text/x-json',
      durable: true,
    });
    expect(Object.keys(message.headers).sort()).toEqual(
      {
        github: ['x-github-delivery', 'x-github-event'],
        shopify: ['x-shopify-topic', 'x-shopify-webhook-id'],
        slack: ['x-slack-request-timestamp'],
        standard: ['webhook-id', 'webhook-timestamp'],
        hmac: ['x-id', 'x-kind', 'x-region'],
        token: ['x-id', 'x-kind'],
      }[provider] ?? [],
    );
    expect([await counted(provider, 'published'), await counted(provider, 'duplicate')]).toEqual([1, 1]);
  });

  it('refuses a forged call, and does not record its id as a duplicate', async () => {
    await taken();
    const forgeries = [
      { secret: OTHER_SECRET },
      ...(provider === 'token' ? [] : [{ tamper: (body) => `${body} ` }]),
      ...(['stripe', 'slack', 'standard'].includes(provider) ? [{ skew: -400 }, { skew: 400 }] : []),
    ];
    const answers = await Promise.all(
      forgeries.map((call) => deliver(world.gateway, provider, { id: 'd-2', ...call })),
    );
    answers.push(await world.gateway.post(`/v1/inbound/${provider}`, {}));
    expect(answers.map(verdict)).toEqual(answers.map(() => '401 unauthenticated no'));
    expect([await taken(), await counted(provider, 'unauthenticated')]).toEqual([[], answers.length]);
    expect((await deliver(world.gateway, provider, { id: 'd-2' })).body).toEqual({ messageId: 'd-2', routed: true });
  });
});

it.each([
  ['UTF-8', Buffer.from('café à 5 €').toString('latin1'), 'café à 5 €'],
  ['Latin-1', 'café', 'café'],
])('reads request headers in %s', async (_, sent, text) => {
  await taken();
  // With a body of bytes, Node writes each character of a header as one byte.
  const call = { id: sent, event: sent, tamper: (body) => Buffer.from(body) };
  await deliver(world.gateway, 'hmac', {
    ...call,
    headers: { 'x-region': sent, 'content-type': `a/b; name="${sent}"` },
  });
  expect(await taken()).toMatchObject([
    {
      routingKey: `hmac.${text}`,
      messageId: text,
      contentType: `a/b; name="${text}"`,
      headers: { 'x-region': text, 'x-kind': text },
    },
  ]);
});

it('accepts form bodies, pings and handshakes', async () => {
  await taken();
  const form = { 'content-type': 'application/x-www-form-urlencoded' };
  const ping = await deliver(world.gateway, 'github', {
    event: 'ping',
    body: 'payload=%7B%22zen%22%3A1%7D',
    headers: form,
  });
  const command = await deliver(world.gateway, 'slack', { body: 'command=%2Fdeploy&text=now', headers: form });
  const handshake = { body: '{"type":"url_verification","challenge":"<b>3eZ"}' };
  expect((await deliver(world.gateway, 'slack', handshake)).body).toEqual({ challenge: '<b>3eZ' });
  expect((await deliver(world.gateway, 'slack', { ...handshake, secret: OTHER_SECRET })).status).toBe(401);
  const probe = await world.gateway.post('/v1/inbound/slack?from=anywhere', 'ssl_check=1&token=x', form);
  expect([ping.status, command.status, command.text, probe.status]).toEqual([200, 200, '', 200]);
  expect((await taken()).map(({ routingKey, contentType, body }) => [routingKey, contentType, atob(body)])).toEqual([
    ['github.ping', form['content-type'], ping.sent],
    ['slack', form['content-type'], command.sent],
  ]);
});

it("keeps the routing key of any event under the webhook's name, and accepts ids of any size or type", async () => {
  await taken();
  const odd = ['../github.push', 'a\r\nb\0', '\ud800', 'é'.repeat(200), '', { not: 'text' }];
  for (const event of odd) await deliver(world.gateway, 'stripe', { event });
  expect((await taken()).map(({ routingKey }) => routingKey)).toEqual([
    'stripe.../github.push',
    'stripe.a__b_',
    'stripe.\ufffd',
    `stripe.${'é'.repeat(124)}`,
    'stripe',
    'stripe',
  ]);
  const ids = [`"${'a'.repeat(300)}"`, `"${'a'.repeat(300)}b"`, '9007199254740992', '9007199254740993', 'null', 'null'];
  for (const id of [...ids, ids[0]]) await deliver(world.gateway, 'stripe', { body: `{"id": ${id}}` });
  await deliver(world.gateway, 'stripe', { body: `{"data":[${'{},'.repeat(300_000)}0],"type":"large"}` });
  expect((await taken()).map(({ routingKey }) => routingKey)).toEqual([...ids.map(() => 'stripe'), 'stripe.large']);
});

it('returns 200 for an unroutable event, and publishes a repeat of it once a queue is bound', async () => {
  const call = { name: 'unheard', id: 'd-3' };
  expect((await deliver(world.gateway, 'github', call)).body).toEqual({ messageId: 'd-3', routed: false });
  const queue = await world.queue();
  await world.amqp.bind(queue, 'amq.topic', 'unheard.#');
  expect((await deliver(world.gateway, 'github', call)).body).toEqual({ messageId: 'd-3', routed: true });
  expect([await world.amqp.depth(queue), await counted('unheard', 'unrouted')]).toEqual([1, 1]);
  expect(await world.gateway.metric('hopgate_published_total{exchange="amq.topic",outcome="confirmed"}')).toBe(2);
});

it('returns 503 while the target is missing, and lists the last results without the secret', async () => {
  const missing = [
    await deliver(world.gateway, 'github', { name: 'no-exchange' }),
    await deliver(world.gateway, 'standard', { name: 'direct', id: 'd-4' }),
  ];
  expect(missing.map(verdict)).toEqual(Array(2).fill('503 target-unavailable no'));
  await world.amqp.queue('direct');
  await deliver(world.gateway, 'standard', { name: 'direct', id: 'd-4' });
  expect(await world.gateway.pull('direct')).toMatchObject([
    { routingKey: 'direct.thing.made', type: 'direct.thing.made', messageId: 'd-4' },
  ]);
  await Promise.all(range(12).map(() => world.gateway.post('/v1/inbound/direct', {})));
  const { body, text } = await world.gateway.get('/v1/inbound');
  expect(body.items.find(({ name }) => name === 'direct').lastResults).toMatchObject([
    { outcome: 'unauthenticated' },
    { outcome: 'published', routingKey: 'direct.thing.made', messageId: 'd-4' },
    { outcome: 'failed', detail: expect.stringContaining('There is no queue "direct"') },
  ]);
  expect(text + world.gateway.run.output).not.toContain(SECRET.slice(6));
  expect(verdict(await world.gateway.post('/v1/inbound/unknown', {}))).toBe('404 route-not-found no');
});

it('accepts calls through a tunnel to a gateway with no keys, while other routes refuse that Host', async () => {
  const headers = { host: 'abc.tunnel.example' };
  expect((await deliver(world.gateway, 'github', { headers })).status).toBe(200);
  for (const path of ['/v1/inbound', '/v1/queues/all', '/metrics', '/'])
    expect((await world.gateway.get(path, headers)).status, path).toBe(403);
});

it('responds before the provider times out, and publishes once when it retries on different replicas', async () => {
  await taken();
  const env = { DATABASE_URL: await world.database(), CONFIG_FILE: configOf({ inbound }), API_KEY: 'the-admin-key' };
  const replicas = await Promise.all([
    world.startBehindProxy({ ...env, CONFIRM_TIMEOUT_MS: 60_000 }),
    world.start({ ...env, IDEMPOTENCY_TTL_MS: 1 }),
  ]);
  const answers = await Promise.all(range(6).map((n) => deliver(replicas[n % 2], 'github', { id: 'd-5' })));
  expect(answers.filter(({ body }) => body.routed && !body.duplicate)).toHaveLength(1);
  await deliver(replicas[1], 'github', { id: 'd-6' });
  expect((await deliver(replicas[0], 'github', { id: 'd-6' })).body.duplicate).toBe(true);

  await replicas[0].post('/v1/exchanges/hooks/publish', { body: 1, messageId: 'opens the channel' });
  const letThrough = replicas[0].proxy.holdConfirms();
  expect(verdict(await deliver(replicas[0], 'stripe', { name: 'hasty', id: 'd-7' }))).toBe('504 confirm-timeout maybe');
  await until(async () => (await world.amqp.depth('all')) === 4);
  letThrough();
  await until(async () => (await deliver(replicas[1], 'stripe', { name: 'hasty', id: 'd-7' })).body.duplicate);
  expect((await taken()).map(({ messageId }) => messageId)).toEqual(['d-5', 'd-6', 'opens the channel', 'd-7']);
});

it("accepts a Standard Webhooks call with Svix's header names", async () => {
  const [body, at] = ['{"type":"thing.made"}', new Date()];
  const headers = {
    'svix-id': 'from-svix',
    'svix-timestamp': Math.floor(at.getTime() / 1000),
    'svix-signature': new Webhook(SECRET).sign('from-svix', at, body),
  };
  const send = (text) => world.gateway.post('/v1/inbound/standard', text, headers);
  expect([(await send(`${body} `)).status, (await send(body)).status]).toEqual([401, 200]);
  const [message] = await taken();
  expect(message).toMatchObject({ messageId: 'from-svix', routingKey: 'standard.thing.made' });
  expect(
    Object.keys(message.headers)
      .filter((name) => /^svix/i.test(name))
      .sort(),
  ).toEqual(['svix-id', 'svix-timestamp']);
});

it('does not let stalled uploads block a real call, and does not record them as failures', async () => {
  const gateway = await world.start({
    MAX_BODY_BYTES: 100_000,
    MAX_IN_FLIGHT_BYTES: 100_000,
    CONFIG_FILE: configOf({ inbound }),
  });
  const ended = [];
  for (const n of range(3)) {
    const upload = request(`${gateway.url}/v1/inbound/github`, {
      method: 'POST',
      headers: { 'content-length': 100_000 },
    });
    upload
      .on('response', ({ statusCode }) => ended.push(statusCode))
      .on('error', () => {})
      .write(Buffer.alloc(99_000, n));
    world.later(() => upload.destroy());
  }
  await until(() => ended.length === 1);
  expect((await deliver(gateway, 'github', { body: 'a'.repeat(90_000) })).status).toBe(200);
  await expect.poll(() => ended).toEqual([503, 503]);
  const [{ lastResults }] = (await gateway.get('/v1/inbound')).body.items;
  expect(lastResults.map(({ outcome }) => outcome)).toEqual(['published', 'unread']);
});

it('while Redis is down, returns 503 to a provider that retries, and publishes for one that does not', async () => {
  await taken();
  const gateway = await world.start({ REDIS_URL: 'redis://127.0.0.1:1', CONFIG_FILE: configOf({ inbound }) });
  expect([(await deliver(gateway, 'stripe')).status, (await deliver(gateway, 'github')).status]).toEqual([503, 200]);
  expect(await taken()).toMatchObject([{ routingKey: 'github.thing.made' }]);
});

it('accepts the outgoing webhook of another Hopgate', async () => {
  await taken();
  const queue = await world.queue();
  const webhooks = [{ name: 'relay', queue, url: `${world.gateway.url}/v1/inbound/standard`, secret: SECRET }];
  const sender = await world.start({ CONFIG_FILE: configOf({ webhooks }) });
  await sender.publish(queue, { messageId: 'order-7', type: 'order.created', body: { id: 7 } });
  expect(await world.gateway.pull('all')).toMatchObject([
    { routingKey: 'standard.order.created', messageId: 'order-7', body: { body: { id: 7 } } },
  ]);
  await expect.poll(() => sender.metric('hopgate_webhook_attempts_total{webhook="relay",outcome="delivered"}')).toBe(1);
});

import { createHmac } from 'node:crypto';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { beforeAll, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { interleaved, OrderLedger, sendKeyed, setEverywhere, SINGLE_ACTIVE } from '../../support/ordered.js';
import { scratchFile } from '../../support/scratch.js';
import { serve } from '../../support/serve.js';
import { range, until } from '../../support/until.js';
import { QUORUM, useWorld } from '../../support/world.js';

const KEY = 'thirty-two bytes of test secret!';
const RATE = 10;
const HOOKS = {
  ordered: [SINGLE_ACTIVE, { retryDelaysMs: [20], maxAttempts: 100 }],
  single: [
    { ...QUORUM, ...SINGLE_ACTIVE, 'x-delivery-limit': 2 },
    { concurrency: 1, retryDelaysMs: [0] },
  ],
  paused: [{}, {}],
  limited: [{}, {}],
  raw: [{}, { payload: 'body', concurrency: 1 }],
};
const world = useWorld({ env: false });
const [replicas, handlers] = [[], {}];

beforeAll(async () => {
  const origin = await serve(world, async (request, response) => {
    const { headers, url } = request;
    response.statusCode = await handlers[url.slice(1)]({ headers, bytes: await buffer(request) });
    response.end();
  });
  const webhooks = [];
  for (const [name, [args, options]] of Object.entries(HOOKS))
    webhooks.push({
      name,
      queue: await world.amqp.queue(name, args),
      url: `${origin}/${name}`,
      secret: btoa(KEY),
      ...options,
    });
  const queues = [
    { name: 'ordered', orderBy: 'header.key' },
    { name: 'limited', ratePerSecond: RATE },
  ];
  const CONFIG_FILE = scratchFile('config.yaml', stringify({ webhooks, queues }));
  const env = { CONFIG_FILE, DATABASE_URL: await world.database() };
  replicas.push(...(await Promise.all([world.start(env), world.start(env)])));
});

/** Records the calls of a webhook. `answer` returns the status. */
function receive(name, answer = () => 204) {
  const calls = [];
  handlers[name] = (call) => answer(call, calls.push({ ...call, at: performance.now() }));
  return calls;
}

it('posts one message of a key at a time, and retries it before the next', async () => {
  const [ledger, names] = [new OrderLedger(), interleaved('abcdefgh', 10)];
  receive('ordered', async ({ bytes }, count) => {
    const { type } = JSON.parse(bytes);
    ledger.begin(type);
    await until(() => ledger.mostAtOnce > 1);
    ledger.end(type, count % 7 !== 0);
    return count % 7 === 0 ? 400 : 204;
  });
  await sendKeyed(world.amqp, 'ordered', names);
  await until(() => ledger.finished.size === names.length);
  expect(ledger.faults).toEqual([]);
});

it('keeps the order and the webhook-id on a single active consumer, and spends no delivery on an outage', async () => {
  const calls = receive('single', (_, count) => [400, 401, 401, 401][count - 1] ?? 204);
  await sendKeyed(world.amqp, 'single', ['a0', 'a1']);
  await until(() => calls.length === 6);
  const deliveries = calls.map(({ bytes }) => JSON.parse(bytes));
  expect(deliveries.map(({ type, attempt }) => `${type} ${attempt}`)).toEqual([
    'a0 1',
    ...Array(4).fill('a0 2'),
    'a1 1',
  ]);
  expect(new Set(calls.map(({ headers }) => headers['webhook-id'])).size).toBe(2);
});

it('posts nothing while the queue is paused, and says why', async () => {
  const calls = receive('paused');
  await setEverywhere(replicas, 'paused', { paused: true });
  await expect.poll(() => world.amqp.consumers('paused')).toBe(0);
  await world.amqp.send('paused', 1, 2);
  expect([await replicas[1].pull('paused', { waitMs: 500 }), calls]).toEqual([[], []]);
  const { items } = (await replicas[1].get('/v1/webhooks')).body;
  expect(items.find(({ name }) => name === 'paused')).toMatchObject({
    state: 'waiting',
    detail: 'The queue is paused.',
  });
  await setEverywhere(replicas, 'paused', { paused: false });
  await until(() => calls.length === 2);
});

it('posts no faster than the rate, on all replicas together', async () => {
  const [calls, startedAt] = [receive('limited'), performance.now()];
  await world.amqp.send('limited', ...range(3 * RATE));
  await until(() => calls.length === 3 * RATE);
  expect(calls.filter(({ at }, index) => index + 1 > RATE + (RATE * (at - startedAt)) / 1000 + 0.1)).toEqual([]);
});

it('posts the message’s own bytes and content type with payload: body, and signs them', async () => {
  const calls = receive('raw');
  const messages = [
    [{ contentType: 'application/x-www-form-urlencoded', contentEncoding: 'utf-8' }, Buffer.from('a=1&b=%20')],
    [{ contentType: 'application/json', contentEncoding: 'gzip' }, gzipSync('{}')],
    [{ contentType: 'text/plain\r\nx-injected: 1' }, Buffer.from([0, 255])],
    [{}, Buffer.alloc(0)],
  ];
  for (const [n, [properties, bytes]] of messages.entries()) {
    await world.amqp.publish({ routingKey: 'raw', ...properties }, bytes);
    const { headers, bytes: posted } = await until(() => calls[n]);
    const signed = createHmac('sha256', KEY).update(`${headers['webhook-id']}.${headers['webhook-timestamp']}.`);
    expect([posted, headers['webhook-signature']]).toEqual([bytes, `v1,${signed.update(bytes).digest('base64')}`]);
  }
  expect(calls.map(({ headers }) => [headers['content-type'], headers['content-encoding']])).toEqual([
    ['application/x-www-form-urlencoded', undefined],
    ['application/json', 'gzip'],
    ['application/octet-stream', undefined],
    ['application/octet-stream', undefined],
  ]);
});

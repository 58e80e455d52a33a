import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { request } from 'node:http';
import { promisify } from 'node:util';
import { describe, expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { hex, Wire } from '../../support/wire.js';
import { QUORUM, STREAM, useWorld } from '../../support/world.js';

const KEY = 'the:admin-key';
const world = useWorld({ env: { API_KEY: KEY, TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65', CORS_ORIGINS: '*' } });
const basic = (password, user = 'anyone') => ({ authorization: `Basic ${btoa(`${user}:${password}`)}` });

const PLAIN = { properties: {}, routing_key: 'k', payload: 'Hello', payload_encoding: 'string' };
const TAKE = { count: 10, ackmode: 'ack_requeue_false', encoding: 'auto' };
const publishPath = (exchange, vhost = world.vhost) => `/api/exchanges/${vhost}/${exchange}/publish`;
const getPath = (queue) => `/api/queues/${world.vhost}/${queue}/get`;

async function ours(path, body, headers = basic(KEY)) {
  const { status, body: answer } = await world.gateway.as().post(path, body, headers);
  return { status, body: answer };
}

/**
 * Calls the broker's management API. Some requests, such as a get from a stream, close the plugin's own connection. The
 * plugin then sometimes crashes and returns an empty 500, so the call is repeated.
 */
function real(path, body) {
  return until(async () => {
    const response = await fetch(world.broker.managementUrl + path, {
      method: 'POST',
      body: typeof body === 'string' ? body : JSON.stringify(body),
      headers: { ...basic('guest', 'guest'), connection: 'close' },
    });
    const answer = await response.text();
    return response.status === 500 && !answer ? undefined : { status: response.status, body: JSON.parse(answer) };
  }, 'the real API to answer');
}

/**
 * Runs the same steps against the real API and the gateway, and expects the same results. The queue is recreated with
 * the same name between the two.
 */
async function expectSame(args, steps) {
  const [queue, results] = [await world.queue(args), []];
  for (const api of [real, ours]) {
    results.push(await steps(api, queue));
    await world.gateway.delete(`/v1/queues/${queue}`);
    await world.amqp.queue(queue, args);
  }
  expect(results[1]).toEqual(results[0]);
  return results[1];
}

const PROPERTIES = {
  content_type: 'text/plain',
  content_encoding: 'utf-8',
  headers: { text: 'é', whole: 2 ** 40, part: 1.5, yes: true, list: [1, 'a', { in: 'it' }], table: { a: -1 } },
  delivery_mode: 2,
  priority: 3,
  correlation_id: 'c',
  reply_to: 'r',
  expiration: '600000',
  message_id: 'm',
  timestamp: 1_700_000_000,
  type: 't',
  app_id: 'a',
  cluster_id: 'old',
};
const MESSAGES = [
  {},
  { properties: { ...PROPERTIES, unknown: 1, contentType: 'ignored' }, vhost: 'ignored', name: 'ignored' },
  { properties: { delivery_mode: 1, headers: [] }, payload: '' },
  { payload: 'Grüß\n"\0😀' },
  { properties: { expiration: '5000000000' } },
  { properties: { expiration: '315360000000' } },
  { payload: '/wAB', payload_encoding: 'base64' },
  { payload: 'é\n'.repeat(50_000) },
  { payload: Buffer.alloc(90_000, 200).toString('base64'), payload_encoding: 'base64', properties: PROPERTIES },
];

async function fill(api, queue, messages = MESSAGES) {
  const answers = [];
  for (const message of messages)
    answers.push(await api(publishPath('amq.default'), { ...PLAIN, routing_key: queue, ...message }));
  return answers;
}

it('stores each message as the real API does', async () => {
  const { answers, stored } = await expectSame({}, async (api, queue) => ({
    answers: [
      ...(await fill(api, queue)),
      await api(`${publishPath('')}?a=b`, PLAIN),
      await api(`${publishPath('amq.topic')}/`, PLAIN),
    ],
    stored: (await world.amqp.drain(queue)).map((message) => ({ ...message, body: message.body.toString('base64') })),
  }));
  expect([answers.map(({ body }) => body.routed), stored.length]).toEqual([
    [...MESSAGES.map(() => true), false, false],
    MESSAGES.length,
  ]);
});

it.each([{}, { encoding: 'base64' }, { truncate: '3', count: '4' }, { truncate: 0, count: -1 }, { count: 0 }])(
  'returns the same response as the real API for a get with %j',
  async (options) => {
    const { status } = await expectSame({}, async (api, queue) => {
      await fill(real, queue);
      return api(`${getPath(queue)}/?a=/`, { ...TAKE, ...options });
    });
    expect(status).toBe(200);
  },
);

describe.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('on a %s queue', (type, args) => {
  it.each([
    ['ack_requeue_true', ['0', '1', '2'], []],
    ['reject_requeue_true', ['0', '1', '2'], []],
    ['ack_requeue_false', ['2'], []],
    ['reject_requeue_false', ['2'], ['0', '1']],
  ])('%s leaves the queue in the same state as the real API does', async (ackmode, left, died) => {
    const { exchange, queue: dead } = await world.route('fanout');
    const result = await expectSame({ ...args, 'x-dead-letter-exchange': exchange }, async (api, queue) => {
      await fill(
        real,
        queue,
        range(3).map((n) => ({ payload: String(n) })),
      );
      const { body: got } = await api(getPath(queue), { ...TAKE, count: 2, ackmode });
      await expect
        .poll(async () => [await world.amqp.depth(queue), await world.amqp.depth(dead)])
        .toEqual([left.length, died.length]);
      // On RabbitMQ 3.10, a quorum queue adds x-delivery-count: 0 to a first delivery by basic.get, but not to a first
      // delivery to a consumer.
      if (api === real)
        for (const message of got) if (message.properties.headers?.['x-delivery-count'] === 0) message.properties = [];
      const { body: letters } = await api(getPath(dead), TAKE);
      for (const { properties } of letters)
        properties.headers['x-death'][0].time = typeof properties.headers['x-death'][0].time;
      const rest = (await world.amqp.drain(queue)).map(({ body, redelivered }) => [String(body), redelivered]);
      return { got, letters, rest: type === 'quorum' ? rest.sort() : rest };
    });
    expect([result.rest.map(([body]) => body), result.letters.map(({ payload }) => payload)]).toEqual([left, died]);
  });
});

it('stores numbers with the same digits and types as the real API does', async () => {
  const wire = await Wire.open(world.broker.amqpPort, world.vhost);
  world.later(wire.close);
  const properties = '{"timestamp":18446744073709551615,"headers":{"big":1223372036854775811,"list":[5,1.5]}}';
  const stored = await expectSame({}, async (api, queue) => {
    await api(publishPath('amq.default'), JSON.stringify({ ...PLAIN, routing_key: queue }).replace('{}', properties));
    return wire.get(queue);
  });
  expect([stored.timestamp, stored.headers[hex('big')]]).toEqual(['ffffffffffffffff', 'l 10fa4a62c4e00003']);
});

it('accepts a delivery_mode of 0, and stores the message as transient', async () => {
  const queue = await world.queue();
  expect(await fill(ours, queue, [{ properties: { delivery_mode: 0 } }])).toEqual([
    { status: 200, body: { routed: true } },
  ]);
  expect((await world.amqp.drain(queue)).map(({ durable }) => Boolean(durable))).toEqual([false]);
});

it.each([{}, QUORUM])(
  'refuses a get while another client is the single active consumer of a queue with %j',
  async (args) => {
    const queue = await world.queue({ ...args, 'x-single-active-consumer': true });
    await world.amqp.send(queue, 'first');
    const leased = await world.gateway.pull(queue);
    expect(await ours(getPath(queue), TAKE)).toEqual({ status: 200, body: [] });
    await world.amqp.send(queue, 'second');
    expect(await ours(getPath(queue), TAKE)).toMatchObject({
      status: 400,
      body: { error: 'bad_request', reason: expect.stringMatching(/^queue-locked: .*single active consumer/) },
    });
    await world.gateway.settle('ack', queue, leased);
    await expect.poll(async () => (await ours(getPath(queue), TAKE)).body).toMatchObject([{ payload: 'second' }]);
  },
);

it('drops nothing from a quorum queue, however often a client gets and requeues', async () => {
  const queue = await world.queue(QUORUM);
  await world.amqp.send(queue, 'kept');
  for (let looks = 0; looks < 25; looks++)
    await expect
      .poll(async () => (await ours(getPath(queue), { ...TAKE, ackmode: 'reject_requeue_true' })).body)
      .toMatchObject([{ payload: 'kept' }]);
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
});

it('fails with the same status as the real API, and names the actual cause', async () => {
  const [full, stream] = [
    await world.queue({ 'x-max-length': 0, 'x-overflow': 'reject-publish' }),
    await world.queue(STREAM),
  ];
  const path = publishPath('amq.default');
  const cases = [
    [path, '{', 'is not valid JSON'],
    [path, { ...PLAIN, properties: undefined }, 'properties is required'],
    [path, { ...PLAIN, payload: {} }, 'payload must be a string'],
    [path, { ...PLAIN, payload: range(30_000) }, 'payload must be a string'],
    [path, { ...PLAIN, payload_encoding: 'hex' }, 'must be one of string, base64'],
    [path, { ...PLAIN, payload: '!!', payload_encoding: 'base64' }, 'not valid base64'],
    [path, { ...PLAIN, properties: { expiration: 1000 } }, 'properties.expiration must be a string'],
    [path, { ...PLAIN, properties: { expiration: 'soon' } }, 'properties.expiration must be a string of milliseconds'],
    [path, { ...PLAIN, properties: { expiration: '315360000001' } }, 'up to 315360000000'],
    [path, { ...PLAIN, properties: { user_id: 'other' } }, 'user_id cannot be set'],
    [path, { ...PLAIN, routing_key: full }, /^broker-rejected: .*may have been published/],
    [publishPath(await world.exchange('topic', { internal: true })), PLAIN, /internal.*was not published/],
    [getPath(full), { ...TAKE, ackmode: undefined }, 'ackmode is required'],
    [getPath(stream), TAKE, 'is a stream'],
    [getPath('none'), TAKE, /no queue 'none'/],
  ];
  const missing = [
    [publishPath('none'), PLAIN, /no exchange/i],
    [publishPath('amq.default', '%2F'), PLAIN, 'does not serve the vhost "/"'],
  ];
  for (const [at, body, reason] of cases) {
    const expected = await real(at, body);
    expect(await ours(at, body), String(reason)).toEqual({
      status: expected.status,
      body: { error: expected.body.error, reason: expect.stringMatching(reason) },
    });
  }
  for (const [at, body, reason] of missing)
    expect(await ours(at, body)).toEqual({
      status: 404,
      body: { error: 'not_found', reason: expect.stringMatching(reason) },
    });
});

it('returns 400 for a confirm timeout, as the real API does, and says that the message may be published', async () => {
  const [gateway, queue] = [await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 1000 }), await world.queue()];
  const send = () => gateway.post(publishPath('amq.default'), { ...PLAIN, routing_key: queue });
  await until(async () => (await send()).status === 200);
  await world.amqp.drain(queue);
  gateway.proxy.holdConfirms();
  expect(await send()).toMatchObject({
    status: 400,
    body: { error: 'bad_request', reason: expect.stringMatching(/^confirm-timeout: .*may have been published/) },
  });
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
});

it.each(['ack_requeue_false', 'reject_requeue_false'])(
  'requeues the messages of a get with %s if the client disconnects without reading them',
  async (ackmode) => {
    const queue = await world.queue();
    // The message is larger than the socket buffers, so the response is still being sent when the client disconnects.
    await world.amqp.send(queue, Buffer.alloc(15 * 1024 * 1024, 97));
    const asking = request(world.gateway.url + getPath(queue), { method: 'POST', headers: basic(KEY), agent: false });
    const [response] = await once(asking.end(JSON.stringify({ ...TAKE, ackmode })), 'response');
    expect([response.statusCode, await world.amqp.depth(queue)]).toEqual([200, 0]);
    response.destroy();
    await expect.poll(() => world.amqp.depth(queue)).toBe(1);
  },
);

it('accepts a key as the Basic password only on these routes, with its scopes, and never cross-origin', async () => {
  const queue = await world.queue();
  const { token } = (await world.gateway.post('/v1/tokens', { scopes: [`write:queue/${queue}`] })).body;
  const send = async (headers, fields) =>
    (await ours(publishPath('amq.default'), { ...PLAIN, routing_key: queue, ...fields }, headers)).status;
  const challenged = await world.gateway.as().post(getPath(queue), TAKE);
  expect([challenged.status, challenged.headers['www-authenticate']]).toEqual([401, 'Basic realm="Hopgate"']);
  const refused = [
    await send(basic('a-wrong-key')),
    await send(basic(token), { routing_key: 'another' }),
    await send(basic(token), { properties: { reply_to: 'another' } }),
    await send(basic(token), { properties: { headers: { CC: ['another'] } } }),
    await send(basic(KEY), { routing_key: 'hopgate.delay.v1.due' }),
    await send({ ...basic(KEY), origin: 'https://foreign.example' }),
    await send({ ...basic(KEY), 'sec-fetch-site': 'same-site' }),
    (await ours(getPath(queue), TAKE, basic(token))).status,
    (await ours(getPath('hopgate.delay.v1.due'), TAKE)).status,
    (await ours(`/v1/queues/${queue}/publish`, { body: 1 })).status,
  ];
  expect([refused, await world.amqp.depth(queue)]).toEqual([[401, 400, 400, 400, 400, 400, 400, 401, 401, 401], 0]);
  const allowed = [
    await send(basic(token, '')),
    await send({ authorization: `Bearer ${token}`, origin: 'https://foreign.example' }),
  ];
  expect([allowed, await world.amqp.depth(queue)]).toEqual([[200, 200], 2]);
});

it("serves RabbitMQ's own rabbitmqadmin, with only its port and password changed", async () => {
  const logins = new Map([
    [real, ['-P', new URL(world.broker.managementUrl).port]],
    [ours, ['-P', world.gateway.port, '-p', KEY]],
  ]);
  const printed = await expectSame({}, async (api, queue) => {
    const admin = async (...words) =>
      (await promisify(execFile)('rabbitmqadmin', ['-H', '127.0.0.1', '-V', world.vhost, ...logins.get(api), ...words]))
        .stdout;
    return [
      await admin('publish', `routing_key=${queue}`, 'payload=Hello', 'properties={"delivery_mode": 2}'),
      await admin('publish', 'exchange=amq.topic', 'routing_key=nowhere', 'payload=Lost').catch(({ stdout }) => stdout),
      await admin('get', `queue=${queue}`),
      await admin('get', `queue=${queue}`, 'ackmode=ack_requeue_false', 'count=5'),
      await admin('get', `queue=${queue}`),
    ].join('');
  });
  expect(printed).toMatch(/Message published.*NOT routed.*Hello.*False.*Hello.*True.*No items/s);
});

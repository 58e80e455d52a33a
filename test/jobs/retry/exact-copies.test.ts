import fc from 'fast-check';
import { beforeAll, describe, expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { FIELD_SIZES, fieldBytes, hex, tableBytes, Wire } from '../../support/wire.js';
import { QUORUM, unique, useWorld } from '../../support/world.js';

const world = useWorld();
let wire;
beforeAll(async () => {
  wire = await Wire.open(world.broker.amqpPort, world.vhost);
  return wire.close;
});

const bytes = (minLength, maxLength = minLength) => fc.uint8Array({ minLength, maxLength }).map(hex);
const text = fc.oneof(bytes(0, 20), fc.string({ unit: 'binary', maxLength: 10 }).map(hex), bytes(255));
const name = fc.oneof(text, fc.constantFrom('!', 'value', '__proto__', '7', '1', '\ufffd').map(hex));
const tagged = (tag, value) => value.map((content) => `${tag} ${content}`);
const tableOf = (field) => fc.array(fc.tuple(name, field), { maxLength: 5 }).map(Object.fromEntries);
// RabbitMQ 3.10 cannot read an infinity or a NaN.
const isFinite = (field) => !/^(f [7f]f[89a-f]|d [7f]ff)/.test(field);
const { field } = fc.letrec((tie) => ({
  field: fc.oneof(
    { maxDepth: 3 },
    ...Object.entries(FIELD_SIZES).map(([tag, size]) =>
      tagged(tag, tag === 't' ? bytes(1).map((byte) => (byte < '80' ? '00' : '01')) : bytes(size)).filter(isFinite),
    ),
    tagged('S', text),
    tagged('x', text),
    tagged(
      'A',
      fc.array(tie('field'), { maxLength: 4 }).map((items) => items.map(fieldBytes).map(hex).join('')),
    ),
    tagged('F', tableOf(tie('field')).map(tableBytes).map(hex)),
  ),
}));
const properties = fc.record(
  {
    ...Object.fromEntries(
      ['contentType', 'contentEncoding', 'correlationId', 'replyTo', 'messageId', 'type', 'appId', 'clusterId'].map(
        (property) => [property, text],
      ),
    ),
    headers: tableOf(field),
    deliveryMode: fc.constantFrom('01', '02'),
    priority: bytes(1),
    timestamp: bytes(8),
    expiration: fc.constantFrom('600000', '5000000000', '315360000000').map(hex),
  },
  { requiredKeys: ['headers'], noNullPrototype: true },
);

const BIG = 'l 10fa4a62c4e00003';
const TYPED = {
  correlationId: '9f3c00e1a2b4ff10',
  headers: {
    [hex('big')]: BIG,
    [hex('long')]: 'l 0000000000000005',
    [hex('int')]: 'I 00000005',
    [hex('double')]: 'd 4000000000000000',
  },
};
// These headers are more than the 64 KiB that many clients can write.
const LARGE = { headers: { [hex('large')]: `S ${'ff'.repeat(100_000)}` } };
const MESSAGES = [TYPED, LARGE, ...fc.sample(properties, { seed: 20_261_230, numRuns: 150 })];

/** Removes the headers in which the gateway and the broker record a message's history. */
function withoutHistory({ headers, ...rest }) {
  const isHistory = (key) => /^x-(hopgate-|(delivery|acquired)-count$)/.test(Buffer.from(key, 'hex').toString());
  return { ...rest, headers: Object.fromEntries(Object.entries(headers).filter(([key]) => !isHistory(key))) };
}

/** Sends each message with its index as a header, because a delay or a priority can change the order. */
async function fill(queue) {
  const sent = MESSAGES.map((message, index) => ({
    ...message,
    headers: { ...message.headers, [hex('index')]: `B ${hex([index])}` },
  }));
  for (const message of sent) await wire.publish(queue, message);
  return sent;
}

async function take(queue, count = MESSAGES.length) {
  const taken = [];
  while (taken.length < count) taken.push(await until(() => wire.get(queue)));
  return taken;
}

async function settleAll(action, queue, options) {
  for (let left = MESSAGES.length; left > 0;) {
    const results = await world.gateway.settle(action, queue, await world.gateway.pull(queue, { max: left }), options);
    expect(results.filter(({ status }) => status !== 200)).toEqual([]);
    left -= results.length;
  }
}

const post = async (path, body) => (await world.gateway.post(path, body)).body;
const ALL_MOVED = { moved: MESSAGES.length };

const PATHS = {
  'a retry': [{}, (queue) => settleAll('retry', queue, { delayMs: 0 })],
  'a retry on a quorum queue': [QUORUM, (queue) => settleAll('retry', queue, { delayMs: 0 })],
  'a retry with a short delay': [{}, (queue) => settleAll('retry', queue, { delayMs: 300 })],
  'a retry through two delay queues': [{}, (queue) => settleAll('retry', queue, { delayMs: 3300 })],
  'the dead queue and a redrive': [
    {},
    async (queue) => {
      await settleAll('retry', queue, { maxAttempts: 1 });
      expect(await post(`/v1/queues/${queue}/redrive`)).toEqual(ALL_MOVED);
    },
  ],
  'a scan that copies': [
    { ...QUORUM, 'x-delivery-limit': 5 },
    async (queue) => {
      // Only a queue of over 1,000 messages is scanned by copying on every release.
      await world.amqp.publish({ routingKey: queue, messageId: 'filler' }, ...range(1000));
      expect(await post(`/v1/queues/${queue}/purge`, { messageIds: ['filler'] })).toEqual({ purged: 1000 });
    },
  ],
  'the undeliverable queue and its redrive': [
    {},
    async (queue) => {
      const leased = await world.gateway.pull(queue, { max: 1000 });
      await world.amqp.deleteQueue(queue);
      await world.gateway.settle('retry', queue, leased, { delayMs: 1 });
      await expect.poll(() => world.amqp.depth('hopgate.delay.v1.undeliverable')).toBe(MESSAGES.length);
      await world.amqp.queue(queue);
      expect(await post('/v1/delays/undeliverable/redrive')).toMatchObject(ALL_MOVED);
    },
  ],
};

describe('every property and header keeps its value, type and bytes', () => {
  const byIndex = (a, b) => (a.headers[hex('index')] < b.headers[hex('index')] ? -1 : 1);

  it.each(Object.keys(PATHS))('after %s', async (path) => {
    const [args, copy] = PATHS[path];
    const queue = await world.queue(args);
    const sent = await fill(queue);
    await copy(queue);
    const copies = await take(queue);
    expect(copies.filter(({ headers }) => !(hex('x-hopgate-attempt') in headers))).toEqual([]);
    expect(copies.map(withoutHistory).sort(byIndex)).toEqual(sent);
  });

  it('after the broker dead-letters the message and a redrive returns it, except for its TTL', async () => {
    const from = await world.queue();
    const queue = await world.queue({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': from });
    const sent = await fill(queue);
    await settleAll('reject', queue);
    await expect.poll(() => world.amqp.depth(from)).toBe(MESSAGES.length);
    expect(await post(`/v1/queues/${queue}/redrive`, { from })).toEqual(ALL_MOVED);
    expect((await take(queue)).map(withoutHistory).sort(byIndex)).toEqual(
      sent.map((message) => ({ ...message, expiration: undefined })),
    );
  });

  it('after more nacks than the default delivery limit', async () => {
    const queue = await world.queue(QUORUM);
    await wire.publish(queue, TYPED);
    for (let nacks = 0; nacks < 23; nacks++) await world.gateway.settle('nack', queue, await world.gateway.pull(queue));
    expect((await take(queue, 1)).map(withoutHistory)).toEqual([TYPED]);
  });
});

it('copies any correlation id to the reply, and sends a 64-bit header through another replica', async () => {
  const [queue, replies, other] = [await world.queue(), await world.queue(), await world.start()];
  const ids = [TYPED.correlationId, ...fc.sample(text, { seed: 1, numRuns: 20 })];
  for (const correlationId of ids) await wire.publish(queue, { correlationId, replyTo: hex(replies) });
  for (const { receipt } of await world.gateway.pull(queue, { max: ids.length }))
    await other.post(
      `/v1/queues/${queue}/reply`,
      `{"receipt":"${receipt}","message":{"body":1,"headers":{"big":1223372036854775811}}}`,
    );
  expect(await take(replies, ids.length)).toMatchObject(
    ids.map((correlationId) => ({ correlationId, headers: { [hex('big')]: BIG } })),
  );
});

it('delivers any message as valid JSON, with no unpaired surrogate', async () => {
  const queue = await world.queue();
  await fill(queue);
  const get = { count: 1000, ackmode: 'ack_requeue_true', encoding: 'auto' };
  const responses = [
    await world.gateway.post(`/api/queues/${world.vhost}/${queue}/get`, get),
    await world.gateway.post(`/v1/queues/${queue}/pull`, { max: 1000 }),
  ];
  for (const { body, text } of responses) {
    expect(body.messages ?? body).toHaveLength(MESSAGES.length);
    expect(text).toContain('"big":1223372036854775811');
    JSON.parse(
      text,
      (key, value) => (expect([key, value].some((each) => each?.isWellFormed?.() === false)).toBe(false), value),
    );
  }
});

it('selects a message by the id that JSON shows for it, and shows the CC of a copy', async () => {
  const queue = await world.queue();
  await wire.publish(queue, {
    messageId: '41ff',
    headers: { [hex('CC')]: `A ${hex(fieldBytes(`S ${hex('elsewhere')}`))}` },
  });
  await world.amqp.queue('elsewhere');
  await world.gateway.settle('retry', queue, await world.gateway.pull(queue), { delayMs: 0 });
  const { messages } = await post(`/v1/queues/${queue}/peek`);
  expect(messages).toMatchObject([{ messageId: 'A\ufffd', headers: { CC: ['elsewhere'] } }]);
  expect(await post(`/v1/queues/${queue}/purge`, { messageIds: ['A\ufffd'] })).toEqual({ purged: 1 });
  expect(await world.amqp.depth('elsewhere')).toBe(0);
});

describe('a 64-bit header in JSON', () => {
  const HEADERS = '{"big":1223372036854775811,"in":[{"!":-9223372036854775808}],"text":"1223372036854775811"}';
  const message = `{"body":1,"headers":${HEADERS}}`;
  const compatible = (queue) =>
    `{"properties":{"headers":${HEADERS}},"routing_key":"${queue}","payload":"","payload_encoding":"string"}`;

  it.each([
    ['a publish', (queue) => post(`/v1/queues/${queue}/publish`, message)],
    ['a delayed publish', (queue) => post(`/v1/queues/${queue}/publish`, message.replace('{', '{"delayMs":1,'))],
    ['a batch', (queue) => post(`/v1/queues/${queue}/publish/batch`, `[${message}]`)],
    ['the management API', (queue) => post(`/api/exchanges/${world.vhost}/amq.default/publish`, compatible(queue))],
    [
      'a stored schedule',
      async (queue) => {
        const gateway = await world.start({ DATABASE_URL: await world.database() });
        const path = `/v1/schedules/${unique()}`;
        await until(
          async () =>
            (await gateway.put(path, `{"at":"2020-01-01T00:00:00Z","queue":"${queue}","message":${message}}`)).ok,
        );
      },
    ],
  ])('keeps all its digits through %s', async (_, publish) => {
    const queue = await world.queue();
    await publish(queue);
    await expect.poll(async () => (await world.gateway.post(`/v1/queues/${queue}/peek`)).text).toContain(HEADERS);
    expect((await wire.get(queue)).headers[hex('big')]).toBe(BIG);
  });

  it('is matched exactly by a subscription', async () => {
    const exchange = await world.exchange('headers');
    const events = await world.gateway.subscribe(`/v1/exchanges/${exchange}/events?header.big=1223372036854775811`);
    world.later(events.close);
    for (const last of [0, 1])
      await post(`/v1/exchanges/${exchange}/publish`, `{"body":${last},"headers":{"big":122337203685477581${last}}}`);
    expect(await events.received(1)).toMatchObject([{ body: 1 }]);
  });
});

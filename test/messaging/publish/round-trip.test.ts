import fc from 'fast-check';
import { expect, it } from 'vitest';
import { useWorld } from '../../support/world.js';

const world = useWorld();
const runs = { seed: 20_260_131, numRuns: 150 };

const text = (maxLength) => fc.string({ unit: 'binary', maxLength });
const key = fc.oneof(text(20), fc.constantFrom('!', 'value', '__proto__', 'constructor', 'toString', 'toJSON'));
const number = fc.oneof(fc.maxSafeInteger(), fc.double({ min: -1e15, max: 1e15, noNaN: true })).map((n) => n + 0);
const table = (value) => fc.array(fc.tuple(key, value), { maxLength: 4 }).map(Object.fromEntries);
const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 4 },
    fc.constant(null),
    fc.boolean(),
    number,
    text(30),
    fc.array(tie('value'), { maxLength: 4 }),
    table(tie('value')),
  ),
}));
const payload = fc.oneof(
  fc.record({ encoding: fc.constant('json'), body: value }),
  fc.record({ encoding: fc.constant('text'), body: text(200) }),
  fc.record({
    encoding: fc.constant('base64'),
    body: fc.uint8Array().map((bytes) => Buffer.from([0xff, ...bytes]).toString('base64')),
  }),
);
const fields = fc.record(
  {
    routingKey: text(60),
    headers: table(value),
    messageId: text(60),
    correlationId: text(60),
    type: text(60),
    appId: text(60),
    priority: fc.nat(255),
    ttlMs: fc.integer({ min: 60_000, max: 2 ** 32 - 1 }),
    persistent: fc.boolean(),
    timestamp: fc.nat(2 ** 32).map((seconds) => new Date(seconds * 1000).toISOString()),
  },
  { requiredKeys: [] },
);

/** Returns a field as JSON text. Headers are sorted by name, because RabbitMQ 4 sorts them. */
const spelling = (message, name) =>
  JSON.stringify(
    name === 'headers' ? Object.entries(message.headers).sort(([a], [b]) => (a < b ? -1 : 1)) : message[name],
  );

it('any message is unchanged after a round trip from HTTP to AMQP to HTTP', async () => {
  const { exchange, queue } = await world.route('fanout');
  const survives = fc.asyncProperty(payload, fields, async (content, rest) => {
    const message = { ...content, ...rest };
    expect((await world.gateway.post(`/v1/exchanges/${exchange}/publish`, message)).status).toBe(200);
    const [delivery] = await world.gateway.pull(queue, { autoAck: true });
    for (const name of Object.keys(message)) expect(spelling(delivery, name)).toBe(spelling(message, name));
  });
  await fc.assert(survives, runs);
});

it('any bytes are unchanged after delivery as a server-sent event', async () => {
  const queue = await world.queue();
  const framing = fc.array(
    fc.constantFrom('\n', '\r', '\r\n', 'data: ', 'event: closed', ':', '\0', '\ufeff', '\u2028', '"', '1'),
  );
  const bytes = fc
    .oneof(
      fc.uint8Array(),
      text(50),
      framing.map((parts) => parts.join('')),
    )
    .map((sample) => Buffer.from(sample));
  const samples = fc.sample(bytes, { ...runs, numRuns: 500 });
  const events = await world.gateway.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  await world.amqp.send(queue, ...samples);
  const received = await events.received(samples.length);
  expect(received.map(({ body, encoding }) => Buffer.from(body, encoding === 'text' ? 'utf8' : encoding))).toEqual(
    samples,
  );
  expect(new Set(events.names)).toEqual(new Set(['ready', 'message']));
});

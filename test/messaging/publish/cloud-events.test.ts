import { CloudEvent, emitterFor, HTTP, httpTransport, Mode } from 'cloudevents';
import { expect, it } from 'vitest';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const FIELDS = {
  id: 'e-1',
  source: 'https://shop.example/a%20b',
  type: 'order.created',
  subject: 'Order 7',
  time: '2027-01-31T12:00:00.123Z',
  region: 'eu',
};
const BINARY = { 'ce-specversion': '1.0', 'ce-id': 'e-1', 'ce-source': '/shop', 'ce-type': 'order.created' };
const STRUCTURED = { 'content-type': 'application/cloudevents+json' };
const EVENT = { specversion: '1.0', id: 'e-1', source: '/shop', type: 'order.created' };

/**
 * Reads a message with the SDK's HTTP binding. The SDK has no AMQP binding, and the two differ only in the prefix of
 * the headers.
 */
function readEvent({ contentType, headers, body }) {
  const attributes = Object.entries(headers).map(([name, value]) => [name.replace('cloudEvents_', 'ce-'), value]);
  const text = Buffer.isBuffer(body) ? String(body) : JSON.stringify(body);
  return HTTP.toEvent({ headers: { ...Object.fromEntries(attributes), 'content-type': contentType }, body: text });
}

it.each([Mode.BINARY, Mode.STRUCTURED])('publishes an SDK event in %s mode with its type and id', async (mode) => {
  const { exchange, queue } = await world.route('topic', 'order.*');
  const emit = emitterFor(httpTransport(`${world.gateway.url}/v1/exchanges/${exchange}/publish/raw?cloudEvents=true`), {
    mode,
  });
  const fields = { ...FIELDS, data: { id: 7 } };
  for (let sent = 0; sent < 2; sent++)
    expect(JSON.parse((await emit(new CloudEvent(fields))).body)).toEqual({ messageId: 'e-1', routed: true });
  const [pulled] = await world.gateway.pull(queue, { autoAck: true });
  const [stored] = await world.amqp.drain(queue);
  for (const message of [pulled, stored]) {
    expect(message).toMatchObject({
      routingKey: 'order.created',
      messageId: 'e-1',
      headers: { cloudEvents_specversion: '1.0', cloudEvents_time: FIELDS.time },
    });
    expect(readEvent(message)).toMatchObject(fields);
  }
  expect(stored.contentType).toMatch(mode === Mode.BINARY ? /^application\/json/ : /^application\/cloudevents\+json/);
});

it('decodes headers, keeps the body bytes, adds no content type, and lets query parameters take precedence', async () => {
  const queue = await world.queue();
  const path = `/v1/queues/${queue}/publish/raw`;
  const headers = {
    ...BINARY,
    'ce-subject': 'Gr%C3%BC%C3%9F 100%',
    'ce-time': '1969-07-20T20:17:00Z',
    'ce-quoted': '"a \\"b\\""',
  };
  await fetch(`${world.gateway.url}${path}?cloudEvents&messageId=mine&header.a=b`, {
    method: 'POST',
    headers,
    body: new Uint8Array([255, 0]),
  });
  await world.gateway.post(path, 'not asked for', BINARY);
  const [event, plain] = await world.amqp.drain(queue);
  expect([event.contentType, event.messageId, [...event.body], plain.headers]).toEqual([
    undefined,
    'mine',
    [255, 0],
    undefined,
  ]);
  expect(event.headers).toMatchObject({
    a: 'b',
    cloudEvents_id: 'e-1',
    cloudEvents_subject: 'Grüß 100%',
    cloudEvents_quoted: 'a "b"',
  });

  const keyed = (id) =>
    world.gateway.post(`${path}?cloudEvents`, 'same', { ...BINARY, 'ce-id': id, 'idempotency-key': 'k' });
  expect([await keyed('a'), await keyed('a'), await keyed('b')].map(({ status }) => status)).toEqual([200, 200, 409]);
});

it.each([
  [{}, '', 'ce-specversion is required'],
  [{ ...BINARY, 'ce-specversion': '0.3' }, '', 'ce-specversion must be "1.0"'],
  [{ ...BINARY, 'ce-time': 'noon' }, '', 'ce-time must be an RFC 3339 time'],
  [{ ...BINARY, 'ce-id': ['a', 'b'] }, '', 'ce-id must be one value'],
  [{ ...BINARY, 'ce-type': 'a'.repeat(256) }, '', 'ce-type must be at most 255 bytes'],
  [{ ...BINARY, 'ce-subject': '%C0%A0' }, '', 'ce-subject is not percent-encoded UTF-8'],
  [{ ...BINARY, 'ce-subject': 'a%0Ab' }, '', 'ce-subject must not contain a control character'],
  [{ ...BINARY, 'ce-my-name': 'a' }, '', 'ce-my-name is not a valid attribute name'],
  [STRUCTURED, '{"id": 1', 'must be a JSON object'],
  [STRUCTURED, { ...EVENT, id: null }, 'id is required'],
  [STRUCTURED, { ...EVENT, id: 7 }, 'id must be a short string'],
  [STRUCTURED, { ...EVENT, source: 'a b' }, 'source must be a URI'],
  [STRUCTURED, { ...EVENT, more: {} }, 'more must be a short string, a boolean or a 32-bit integer'],
  [STRUCTURED, { ...EVENT, data: 1, data_base64: 'AA==' }, 'and not both'],
  [{ 'content-type': 'application/cloudevents-batch+json' }, [EVENT], 'one event per request'],
])('refuses the headers %j with the body %j', async (headers, body, cause) => {
  const response = await world.gateway.post('/v1/exchanges/amq.topic/publish/raw?cloudEvents=true', body, headers);
  expect([verdict(response), response.body.detail]).toEqual(['400 invalid-request no', expect.stringContaining(cause)]);
});

import { once } from 'node:events';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, it } from 'vitest';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: { MAX_BODY_BYTES: 200_000 } });
const nested = (levels) => JSON.parse(`${'['.repeat(levels)}${']'.repeat(levels)}`);
let queue;
let exchange;
beforeAll(async () => ({ queue, exchange } = await world.route()));

describe('an invalid message', () => {
  it.each([
    ['body is required', {}],
    ['routing_key is unknown: did you mean routingKey?', { body: 1, routing_key: 'a' }],
    ['__proto__ is unknown', '{"body":1,"__proto__":{}}'],
    ['routingKey must be a string', { body: 1, routingKey: 7 }],
    ['routingKey must be a string', { body: 1, routingKey: null }],
    ['routingKey must be at most 255 bytes of UTF-8, not 256', { body: 1, routingKey: 'é'.repeat(128) }],
    ['messageId must be at most 255 bytes', { body: 1, messageId: 'x'.repeat(256) }],
    ['priority must be a whole number from 0 to 255', { body: 1, priority: 256 }],
    ['ttlMs must be a whole number', { body: 1, ttlMs: -1 }],
    ['ttlMs must be a whole number', { body: 1, ttlMs: '5' }],
    ['delayMs must be a whole number from 0 to 604800000', { body: 1, delayMs: 604_800_001 }],
    ['persistent must be true or false', { body: 1, persistent: 'yes' }],
    ['timestamp must be an RFC 3339 time', { body: 1, timestamp: '2026-02-30T00:00:00Z' }],
    ['encoding must be one of json, text, base64', { body: 1, encoding: 'hex' }],
    ['body must be a string when encoding is text', { body: 1, encoding: 'text' }],
    ['body is not valid base64', { body: 'a=b=', encoding: 'base64' }],
    ['body contains an unpaired surrogate', '{"body":"\\ud800"}'],
    ['headers must be an object', { body: 1, headers: [] }],
    ['headers must fit one AMQP frame', { body: 1, headers: { a: 'x'.repeat(70_000) } }],
    ['headers must not nest deeper than 64 levels', { body: 1, headers: { a: nested(65) } }],
    [
      'headers must not nest deeper than 64 levels',
      `{"body":1,"headers":{"a":${'['.repeat(50_000)}${']'.repeat(50_000)}}}`,
    ],
    ['headers has the key', { body: 1, headers: { a: { ['k'.repeat(256)]: 1 } } }],
    ['headers contains a number too large to keep exactly', '{"body":1,"headers":{"id":9007199254740993.5}}'],
    [
      'headers contains an integer that does not fit in 64 signed bits',
      '{"body":1,"headers":{"id":9223372036854775808}}',
    ],
    ['ttlMs must be a whole number', '{"body":1,"ttlMs":9007199254740993}'],
    ...['CC', 'BCC', 'x-death', 'X-Hopgate-Attempt', 'x-basic-type'].map((name) => [
      `headers must not contain "${name}"`,
      { body: 1, headers: { [name]: ['a'] } },
    ]),
    ['the top level must be an object', '[]'],
    [
      "Unexpected token 'N' at line 3, column 9",
      '{\n"routingKey": "Nnnnnnnnnnnnnnn",\n"body": NaN, "type": "a long enough tail"}',
    ],
    ['is not valid JSON: Expected double-quoted property name at line 2, column 1', '{"body":1,\n}'],
    ['is not valid UTF-8 (line 1)', Buffer.from('{"body":"é"}', 'latin1')],
  ])('returns a 400 that says: %s', async (cause, message) => {
    const response = await world.gateway.post(`/v1/exchanges/${exchange}/publish`, message);
    expect(verdict(response)).toBe('400 invalid-request no');
    expect(response.body.detail).toContain(cause);
    expect(await world.amqp.depth(queue)).toBe(0);
  });
});

describe('an invalid request', () => {
  it.each([
    [`/v1/queues/${'é'.repeat(128)}/publish`, 400, 'queue must be at most 255 bytes'],
    ['/v1/queues/hop%0Agate.x/publish', 400, 'queue must not contain a line break'],
    ['/v1/queues/%FF/publish', 400, 'the path is not percent-encoded UTF-8'],
    ['/v1/queues/hopgate.x/publish', 403, 'names that start with "hopgate."'],
    ['/v1/queues/amq.rabbitmq.reply-to.a.b/publish', 403, 'Direct reply-to'],
    ['/v1/queues/a/publish?mandatory=false', 400, 'mandatory belongs in the JSON body'],
    ['/v1/queues/a/publish?colour=red', 400, 'colour is unknown'],
    ['/v1/queues/a', 404, 'That path accepts GET, PUT, DELETE.'],
    ['/v1/queues/a/publish/raw?routingKey=a', 400, 'routingKey has no use when the target is a queue'],
    ['/v1/queues/a/publish/raw?priority=1&priority=2', 400, 'priority must be one value'],
    ['/v1/queues/a/publish/raw?type=%E9', 400, 'type is not percent-encoded UTF-8'],
    ['/v1/queues/a/publish/raw?header.CC=b', 400, 'must not contain "CC"'],
    ['/v1/queues/a/purge', 400, 'body is unknown'],
    ['/v1/nothing?access_token=secret', 404, 'There is no route POST "/v1/nothing".'],
  ])('%s returns %i', async (path, status, cause) => {
    const { body, headers } = await world.gateway.post(path.replaceAll('é', '%C3%A9'), { body: 1 });
    expect(body).toMatchObject({ status, detail: expect.stringContaining(cause) });
    expect(headers['x-request-id']).toMatch(/^[\da-f-]{36}$/);
  });

  it('returns a problem document even if the request is not valid HTTP', async () => {
    const socket = connect(world.gateway.port, '127.0.0.1');
    await once(socket, 'connect');
    socket.write('GET /a b c\r\n\r\n');
    expect(await text(socket)).toMatch(/^HTTP\/1.1 400 .*application\/problem\+json.*"code":"invalid-request"/s);
  });

  it('returns a 413 that names the limit if the body is too large, before or after decompression', async () => {
    const large = JSON.stringify({ body: 'x'.repeat(200_000) });
    for (const response of [
      await world.gateway.publish(queue, large),
      await world.gateway.publish(queue, gzipSync(large), { 'content-encoding': 'gzip' }),
    ]) {
      expect([verdict(response), response.body.detail]).toEqual([
        '413 too-large no',
        expect.stringContaining('MAX_BODY_BYTES (200000'),
      ]);
    }
  });

  it.each([
    ['is not valid gzip', { 'content-encoding': 'gzip' }],
    ['Content-Encoding must be gzip or identity', { 'content-encoding': 'br' }],
    ['declares the unknown charset "klingon"', { 'content-type': 'application/json; charset=klingon' }],
  ])('returns an error that says: %s', async (cause, headers) => {
    expect((await world.gateway.publish(queue, '{"body":1}', headers)).body.detail).toContain(cause);
  });
});

describe('a body as common editors and tools encode it', () => {
  const json = '{"body":{"price":"5 € café"}}';
  it.each([
    ['a byte-order mark', Buffer.from(`\ufeff${json}`), {}],
    ['UTF-16 with a mark', Buffer.from(`\ufeff${json}`, 'utf16le'), {}],
    ['big-endian UTF-16 with no mark', Buffer.from(json, 'utf16le').swap16(), {}],
    [
      'a declared code page',
      Buffer.from(json.replace('€', '\x80'), 'latin1'),
      { 'content-type': 'text/plain; charset=Windows-1252' },
    ],
    ['gzip', gzipSync(json), { 'content-encoding': 'gzip' }],
    ["curl's default content type", json, { 'content-type': 'application/x-www-form-urlencoded' }],
  ])('is read with %s', async (_, bytes, headers) => {
    await world.gateway.publish(queue, bytes, headers);
    expect(await world.amqp.bodies(queue)).toEqual([{ price: '5 € café' }]);
  });
});

it('echoes a valid request id and replaces an invalid one', async () => {
  const idFor = async (id) => (await world.gateway.get('/healthz', { 'x-request-id': id })).headers['x-request-id'];
  expect(await idFor('trace-7')).toBe('trace-7');
  expect(await idFor('<b> x')).toMatch(/^[\da-f-]{36}$/);
});

describe('a request in the style of another API', () => {
  const padding = ' '.repeat(100_000);
  it.each([
    ['publish', '{"id":7}', /Put your data in "body".* publish\/raw/],
    ['publish', 'hello', /not valid JSON.* Put your data in "body".* publish\/raw/],
    ['publish', `{"type":"order"}${padding}`, /Put your data in "body".* publish\/raw/],
    ['publish', '[{"body":1}]', /publish\/batch/],
    ['publish', '{"messages":[{"body":1}]}', /publish\/batch/],
    ['publish/batch', '[{"id":7}]', /messages\[0\].body is required.* Put your data in "body"/],
    ['publish/batch', '[7]', /Put your data in "body"/],
    ['request', '{"id":7}', /Put your data in "body"/],
  ])('gets an error that explains the correct form: %s %#', async (route, body, advice) => {
    expect((await world.gateway.post(`/v1/queues/${queue}/${route}`, body)).body).toMatchObject({
      status: 400,
      detail: expect.stringMatching(advice),
    });
  });

  it.each(['', padding])('is accepted if it is a batch sent as a bare array: %#', async (more) => {
    const { body } = await world.gateway.post(
      `/v1/queues/${queue}/publish/batch`,
      `\n [{"body":1.0},${more}{"body":[2]}]`,
    );
    expect(body.results).toMatchObject([{ status: 200 }, { status: 200 }]);
    const deliveries = await world.gateway.pull(queue, { max: 2, autoAck: true, encoding: 'base64' });
    expect(deliveries.map((delivery) => atob(delivery.body))).toEqual(['1.0', '[2]']);
  });

  it('gets the correct methods in the Allow header', async () => {
    const allowed = async (method, path) => (await world.gateway.call(method, `/v1/queues/a${path}`)).headers.allow;
    expect([await allowed('get', '/publish'), await allowed('post', ''), await allowed('get', '/none')]).toEqual([
      'POST',
      'GET, PUT, DELETE',
      undefined,
    ]);
  });
});

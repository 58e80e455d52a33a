import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const publish = (exchange, ...rest) => world.gateway.post(`/v1/exchanges/${exchange}/publish`, ...rest);
const batch = (exchange, ...rest) => world.gateway.post(`/v1/exchanges/${exchange}/publish/batch`, ...rest);

describe('a single publish', () => {
  it('reaches the broker with every property and header', async () => {
    const { exchange, queue } = await world.route();
    const headers = {
      Region: 'eu',
      n: 7,
      half: 0.5,
      yes: true,
      none: null,
      list: [1, 'a'],
      table: { '!': 'int', value: 1 },
    };
    const shared = {
      routingKey: 'a.b',
      messageId: 'm',
      correlationId: 'c',
      replyTo: 'r',
      type: 't',
      appId: 'app',
      priority: 3,
      headers,
    };
    const times = { timestamp: '2026-01-31T12:00:00+01:00', ttlMs: 600_000 };
    const response = await publish(exchange, {
      ...shared,
      ...times,
      contentType: 'text/x-a',
      contentEncoding: 'utf-8',
      persistent: false,
      body: 'é',
    });
    expect(response.body).toEqual({ messageId: 'm', routed: true });
    expect(await world.amqp.drain(queue)).toMatchObject([
      {
        ...shared,
        exchange,
        timestamp: 1_769_857_200,
        expiration: '600000',
        contentType: 'text/x-a',
        contentEncoding: 'utf-8',
        durable: false,
        body: Buffer.from('é'),
      },
    ]);
  });

  it('is persistent, with an id, a time and a content type, by default', async () => {
    const queue = await world.queue();
    const before = Math.floor(Date.now() / 1000);
    const { body } = await world.gateway.publish(queue, { body: { id: 7 } });
    await world.gateway.publish(queue, { body: 'text' });
    await world.gateway.publish(queue, { body: '/wA=', encoding: 'base64' });
    const messages = await world.amqp.drain(queue);
    expect(body.messageId).toMatch(/^[\da-f-]{36}$/);
    expect(messages).toMatchObject([
      { messageId: body.messageId, durable: true, contentType: 'application/json', body: { id: 7 } },
      { contentType: 'text/plain; charset=utf-8' },
      { contentType: 'application/octet-stream', body: Buffer.from([255, 0]) },
    ]);
    expect(messages[0].timestamp).toBeGreaterThanOrEqual(before);
  });

  it('preserves every JSON key and the exact text of every number, on publish and on pull', async () => {
    const queue = await world.queue();
    const body = '{"__proto__":{"a":1},"constructor":"x","big":9007199254740993,"f":1.0,"s":"}\\"\\\\"}';
    await world.gateway.publish(queue, `{"contentType":"application/x+json","b\\u006fdy": ${body} }`);
    await world.gateway.post(`/v1/queues/${queue}/publish/batch`, `{"messages":[ {"body":${body}} , {"body":1.0}]}`);
    const { text } = await world.gateway.post(`/v1/queues/${queue}/pull`, { max: 3 });
    expect(text.split(`"body":${body}}`)).toHaveLength(3);
    expect(text).toContain('"body":1.0}');
  });

  it('copies the trace context into the message, unless the message has its own', async () => {
    const queue = await world.queue();
    await world.gateway.publish(
      queue,
      { body: 1, headers: { tracestate: 'own' } },
      { traceparent: '00-a-b-01', tracestate: 'other' },
    );
    expect((await world.amqp.drain(queue))[0].headers).toEqual({ traceparent: '00-a-b-01', tracestate: 'own' });
  });

  it('reports why the message was not published', async () => {
    const exchange = await world.exchange();
    const internal = await world.exchange('topic', { internal: true });
    expect(verdict(await publish(exchange, { body: 1 }))).toBe('422 unroutable no');
    expect(verdict(await publish('missing', { body: 1 }))).toBe('404 exchange-not-found no');
    expect(verdict(await publish(internal, { body: 1 }))).toBe('403 forbidden no');
    expect(verdict(await world.gateway.publish('missing', { body: 1, mandatory: false }))).toBe(
      '404 queue-not-found no',
    );
    expect((await publish(exchange, { body: 1, mandatory: false })).body.routed).toBe(false);
  });

  it('reports "maybe" for a nack, because another queue may have accepted the message', async () => {
    const { exchange, queue } = await world.route('fanout');
    await world.amqp.bind(await world.queue({ 'x-max-length': 0, 'x-overflow': 'reject-publish' }), exchange);
    const response = await publish(exchange, { body: 1 });
    expect([verdict(response), response.headers['retry-after']]).toEqual(['503 broker-rejected maybe', '1']);
    expect(await world.amqp.depth(queue)).toBe(1);
  });

  it('accepts any UTF-8 as a name, and amq.default for the default exchange', async () => {
    for (const name of ['a/b c#d?e%f.g;h', `${'é'.repeat(127)}x`]) {
      await world.amqp.queue(name);
      await world.gateway.publish(encodeURIComponent(name), { body: 1 });
      await publish('amq.default', { routingKey: name, body: 2 });
      expect(await world.amqp.bodies(name)).toEqual([1, 2]);
    }
  });

  it('returns to each of many callers its own result, even if they share a message id and a body', async () => {
    const { exchange, queue } = await world.route('headers', '', { 'x-match': 'all', keep: true });
    const send = (n) =>
      world.gateway.fast(`/v1/exchanges/${exchange}/publish`, {
        messageId: 'same',
        body: 1,
        headers: { keep: n % 3 === 0 },
      });
    expect(statuses(await Promise.all(range(300).map(send)))).toEqual(range(300).map((n) => (n % 3 === 0 ? 200 : 422)));
    expect(await world.amqp.depth(queue)).toBe(100);
  });
});

describe('a batch', () => {
  it('keeps its order, whatever the message sizes and routing keys', async () => {
    const { exchange, queue } = await world.route();
    const messages = range(1000).map((n) => ({
      routingKey: `k${n % 100}`,
      body: { n, pad: 'x'.repeat(n % 97 === 0 ? n * 50 : 0) },
    }));
    const { status, body } = await batch(exchange, { messages });
    const stored = await world.amqp.drain(queue);
    expect(status).toBe(200);
    expect(stored.map((message) => message.body.n)).toEqual(range(1000));
    expect(body.results.map(({ messageId }) => messageId)).toEqual(stored.map(({ messageId }) => messageId));
  });

  it('returns 207 with a result for each message if some fail', async () => {
    const { exchange, queue } = await world.route('direct', 'yes');
    const { status, body } = await batch(exchange, {
      messages: ['yes', 'no', 'yes'].map((routingKey, n) => ({ routingKey, body: n })),
    });
    expect([status, ...statuses(body.results)]).toEqual([207, 200, 422, 200]);
    expect(await world.amqp.bodies(queue)).toEqual([0, 2]);
  });

  it('reports published: "no" for every message if the exchange does not exist', async () => {
    const { body } = await batch('absent', { messages: range(50).map((n) => ({ body: n })) });
    expect(body.results.map(({ code, published }) => `${code} ${published}`)).toEqual(
      Array(50).fill('exchange-not-found no'),
    );
  });

  it('publishes nothing if one message is invalid, and names that message', async () => {
    const { exchange, queue } = await world.route();
    const response = await batch(exchange, { messages: [{ body: 1 }, { body: '!', encoding: 'base64' }] });
    expect([verdict(response), response.body.errors[0].field]).toEqual(['400 invalid-request no', 'messages[1].body']);
    expect(await world.amqp.depth(queue)).toBe(0);
  });

  it('may be NDJSON, with any line ending and blank lines', async () => {
    const { exchange, queue } = await world.route();
    const ndjson = { 'content-type': 'application/x-ndjson' };
    expect((await batch(exchange, '\ufeff{"body":1}\r\n\n {"body":2}\r{"body":3}', ndjson)).status).toBe(200);
    expect(await world.amqp.bodies(queue)).toEqual([1, 2, 3]);
    expect((await batch(exchange, '{"body":1}\n\n{"body":', ndjson)).body.detail).toContain(
      'messages[1] (line 3) is not valid JSON',
    );
    expect((await batch(exchange, '{"body":1}\n{"body":2}')).body.detail).toContain('application/x-ndjson');
  });
});

describe('a raw publish', () => {
  it('stores the body byte for byte, without decompressing it', async () => {
    const { exchange, queue } = await world.route();
    const bytes = gzipSync('hello');
    const path = `/v1/exchanges/${exchange}/publish/raw?routingKey=a.b&priority=2&persistent=false&header.X-Tag=a%20b`;
    await world.gateway.post(path, bytes, { 'content-type': 'not a media type', 'content-encoding': 'gzip' });
    expect(await world.amqp.drain(queue)).toMatchObject([
      {
        body: bytes,
        contentType: 'not a media type',
        contentEncoding: 'gzip',
        routingKey: 'a.b',
        priority: 2,
        durable: false,
        headers: { 'X-Tag': 'a b' },
      },
    ]);
  });

  it('may be empty', async () => {
    const queue = await world.queue();
    await world.gateway.post(`/v1/queues/${queue}/publish/raw`);
    expect(await world.gateway.pull(queue)).toMatchObject([{ body: '', contentType: 'application/octet-stream' }]);
  });
});

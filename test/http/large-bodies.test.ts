import { expect, it } from 'vitest';
import { range } from '../support/until.js';
import { STREAM, useWorld, verdict } from '../support/world.js';

// If the gateway parsed the bodies below into objects, they would need several times this heap size.
const world = useWorld({ env: { NODE_OPTIONS: '--max-old-space-size=128' } });
const tiny = (count) => `[${'{},'.repeat(count)}{}]`;
const TINY_VALUES = tiny(5_000_000);

async function post(path, body, headers) {
  const response = await fetch(world.gateway.url + path, { method: 'POST', body, headers });
  return { status: response.status, text: await response.text() };
}

const pullText = async (queue, more) =>
  (await post(`/v1/queues/${queue}/pull`, JSON.stringify({ autoAck: true, max: 1000, ...more }))).text;

async function eventsText(path, until) {
  const { body } = await fetch(world.gateway.url + path);
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  world.later(() => reader.cancel().catch(() => {}));
  const parts = [];
  const readTo = async (mark) => {
    while (!parts.slice(-2).join('').includes(mark)) parts.push((await reader.read()).value);
    return parts.join('');
  };
  await readTo('event: ready');
  return () => readTo(until);
}

it('publishes 15 MB of tiny values and delivers them in order to pulls and all event streams, unparsed', async () => {
  const { exchange, queue } = await world.route('fanout');
  const [shared, stream] = [await world.queue(), await world.queue(STREAM)];
  for (const name of [shared, stream]) await world.amqp.bind(name, exchange);
  const paths = [`queues/${shared}/events?autoAck=true`, `exchanges/${exchange}/events?`, `streams/${stream}/events?`];
  const listeners = await Promise.all(paths.map((path) => eventsText(`/v1/${path}`, 'the end')));
  const batch = `{"messages":[{"body":${TINY_VALUES}},{"body":"the end"}]}`;
  expect((await post(`/v1/exchanges/${exchange}/publish/batch`, batch)).status).toBe(200);
  const texts = await Promise.all([pullText(queue, { max: 1 }), ...listeners.map((rest) => rest())]);
  expect(texts.map((text) => text.includes(`"encoding":"json","body":${TINY_VALUES}}`))).toEqual(Array(4).fill(true));
});

it('passes 15 MB of tiny values as a request and as its reply', async () => {
  const queue = await world.queue();
  const answer = post(`/v1/queues/${queue}/request`, `{"timeoutMs":60000,"body":${TINY_VALUES}}`);
  const [, receipt] = /"receipt":"(.*?)"/.exec(await pullText(queue, { autoAck: false }));
  await post(`/v1/queues/${queue}/reply`, `{"receipt":"${receipt}","message":{"body":${TINY_VALUES}}}`);
  expect((await answer).text.endsWith(`"body":${TINY_VALUES}}`)).toBe(true);
});

it('publishes 15 MB of tiny values spread over a thousand NDJSON lines', async () => {
  const queue = await world.queue();
  const lines = range(1000).map((n) => `{"body":[${n},${tiny(5000)}]}`);
  const type = { 'content-type': 'application/x-ndjson' };
  expect((await post(`/v1/queues/${queue}/publish/batch`, lines.join('\r\n'), type)).status).toBe(200);
  const numbers = [...(await pullText(queue)).matchAll(/"body":\[(\d+),/g)].map(([, n]) => Number(n));
  expect(numbers).toEqual(range(1000));
});

it.each([
  ['publish', 'in headers', () => `{"body":1,"headers":{"a":${TINY_VALUES}}}`, 400, 'headers is far too large'],
  ['publish', 'as the request', () => TINY_VALUES, 400, 'must be an object'],
  ['publish', 'cut short', () => `{"body":\n${TINY_VALUES.slice(0, -1)}`, 400, 'Unexpected end at line 2'],
  ['publish', 'nested', () => `{"body":${'['.repeat(15_000_000)}}`, 400, 'Unexpected text at column 15000009'],
  ['publish', 'as members', () => `{"body":1,${'"type":"a",'.repeat(1_000_000)}"appId":"a"}`, 413, 'JSON values'],
  ['publish', 'said to be text', () => `{"encoding":"text","body":${TINY_VALUES}}`, 400, 'must be a string'],
  ['publish/batch', 'as messages', () => `{"messages":${TINY_VALUES}}`, 400, 'an array of 1 to 1000'],
  [
    'publish/batch',
    'in many headers',
    () => `{"messages":[${Array(1000).fill(`{"body":1,"headers":{"a":${tiny(5000)}}}`)}]}`,
    413,
    'fewer headers',
  ],
])('refuses a %s request with millions of values %s', async (route, _, body, status, cause) => {
  const response = await world.gateway.fast(`/v1/queues/any/${route}`, body());
  expect([response.status, response.body.published, response.body.detail]).toEqual([
    status,
    'no',
    expect.stringContaining(cause),
  ]);
});

it('accepts a full batch with a hundred headers on each message', async () => {
  const queue = await world.queue();
  const headers = Object.fromEntries(range(100).map((n) => [`h${n}`, n]));
  const messages = range(1000).map((n) => ({ body: n, messageId: `m${n}`, type: 'a', headers }));
  expect(verdict(await world.gateway.fast(`/v1/queues/${queue}/publish/batch`, { messages }))).toBe('200');
  expect((await world.gateway.pull(queue))[0].headers).toEqual(headers);
});

it('returns large text as base64 only if escaping would more than double its size', async () => {
  const queue = await world.queue();
  const [lines, controls] = ['a line\n'.repeat(20_000), '\x01'.repeat(100_000)];
  await world.amqp.send(queue, lines, controls);
  expect(await world.gateway.pull(queue, { max: 2 })).toMatchObject([
    { encoding: 'text', body: lines },
    { encoding: 'base64', body: btoa(controls) },
  ]);
});

it('delivers consecutive bodies intact when they end at or next to a frame boundary', async () => {
  const queue = await world.queue();
  const FRAME = 131_072 - 8;
  const sizes = [2 ** 20, 2 ** 20 + 1, 1, 9 * FRAME - 1, 9 * FRAME, FRAME + 1, 9 * FRAME + 1];
  // Every frame has different content, and no body is valid UTF-8.
  const bodies = sizes.map((size) => Buffer.alloc(size).map((_, at) => (at === 0 ? 0xff : (at + size) % 251)));
  await world.amqp.send(queue, ...bodies);
  const pulled = [];
  while (pulled.length < sizes.length) pulled.push(...(await world.gateway.pull(queue, { max: sizes.length })));
  expect(pulled.map(({ body }, n) => body === bodies[n].toString('base64'))).toEqual(sizes.map(() => true));
});

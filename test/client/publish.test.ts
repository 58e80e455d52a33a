import { inspect } from 'node:util';
import { bytesOf, Hopgate, HopgateError } from 'hopgate/client';
import { expect, it } from 'vitest';
import { stringify } from 'yaml';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { inTurn, startFront } from '../support/front.js';
import { scratchFile } from '../support/scratch.js';
import { range, until } from '../support/until.js';
import { unique, useWorld } from '../support/world.js';

const KEY = 'the-admin-key';
const config = {
  keys: [
    { name: 'narrow', key: 'the-narrow-key', scopes: ['write:exchange/*/allowed'] },
    { name: 'slow', key: 'the-slow-key', scopes: ['admin'], ratePerSecond: 40 },
  ],
  schemas: [{ queue: 'numbers', schema: { type: 'integer' } }],
};
const world = useWorld({
  env: () => ({ API_KEY: KEY, MAX_BODY_BYTES: 20_000, CONFIG_FILE: scratchFile('config.yaml', stringify(config)) }),
});
const clientOf = ({ url }, options) => new Hopgate({ url, key: KEY, ...options });
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);
const outcomesOf = (promises) =>
  Promise.all(
    promises.map((promise) =>
      promise.then(
        () => 'ok',
        ({ code, published }) => `${code} ${published}`,
      ),
    ),
  );

it('sends concurrent publishes as batches, in order, and gives each caller its own result', async () => {
  const [front, queue] = [await startFront(world, await world.start()), await world.queue()];
  const hopgate = clientOf(front, { key: undefined });
  const results = await Promise.all(range(2500).map((n) => hopgate.queue(queue).publish({ body: n })));
  const stored = await world.amqp.collect(queue);
  await until(() => stored.length === 2500);
  expect(stored.map(({ body, messageId }) => [body, { messageId, routed: true }])).toEqual([...results.entries()]);
  expect(front.requests.map(({ text }) => JSON.parse(text).length)).toEqual([1000, 1000, 500]);

  await hopgate.queue(queue).publish({ body: 'alone' });
  expect(front.requests.at(-1).route).toBe('publish');
});

it('fails only the messages that are at fault, and keeps the order of the others', async () => {
  const queue = clientOf(world.gateway).queue(await world.amqp.queue('numbers'));
  const faults = {
    3: [{ priority: 999 }, 'invalid-request no'],
    40: [{ body: 'x'.repeat(30_000) }, 'too-large no'],
    41: [{ body: 1n }, 'invalid-request no'],
    77: [{ body: 'text' }, 'schema-violation no'],
    78: [{ replyTo: 'hopgate.mine' }, 'forbidden no'],
    199: [{ body: undefined }, 'invalid-request no'],
  };
  // Together, the valid messages also exceed MAX_BODY_BYTES.
  const published = range(200).map((n) => queue.publish({ body: n, type: 't'.repeat(200), ...faults[n]?.[0] }));
  expect(await outcomesOf(published)).toEqual(range(200).map((n) => faults[n]?.[1] ?? 'ok'));
  expect(await world.amqp.bodies('numbers')).toEqual(range(200).filter((n) => !faults[n]));
  const error = await failureOf(published[3]);
  expect(error).toBeInstanceOf(HopgateError);
  expect(error).toMatchObject({
    status: 400,
    detail: expect.stringMatching(/^priority /),
    errors: [{ field: 'priority' }],
  });
});

it('separates forbidden and unroutable routing keys from the others', async () => {
  const { exchange, queue } = await world.route('direct', 'allowed');
  const [narrow, admin] = ['the-narrow-key', KEY].map((key) => clientOf(world.gateway, { key }).exchange(exchange));
  const each = (target) =>
    outcomesOf(['allowed', 'other', 'allowed'].map((routingKey, body) => target.publish({ routingKey, body })));
  expect(await each(narrow)).toEqual(['ok', 'forbidden no', 'ok']);
  expect(await each(admin)).toEqual(['ok', 'unroutable no', 'ok']);
  expect(await world.amqp.bodies(queue)).toEqual([0, 2, 0, 2]);
});

it.each([
  ['a rate limit', async () => clientOf(world.gateway, { key: 'the-slow-key' })],
  ['the in-flight budget', async () => clientOf(await world.start({ MAX_IN_FLIGHT: 20 }), { key: undefined })],
])('publishes in order when a batch exceeds %s', async (_, start) => {
  const [hopgate, queue] = [await start(), await world.queue()];
  await Promise.all(range(100).map((body) => hopgate.queue(queue).publish({ body }, { deadlineMs: 120_000 })));
  expect(await world.amqp.bodies(queue)).toEqual(range(100));
});

it('retries through a broker outage, waits for Retry-After, and keeps later messages behind', async () => {
  const gateway = await world.startBehindProxy({}, { refusing: true });
  const [front, name] = [await startFront(world, gateway), await world.queue()];
  const queue = clientOf(front, { key: undefined, publish: { deadlineMs: 120_000 } }).queue(name);
  const published = [queue.publish({ body: 1 })];
  await until(() => front.requests.length >= 2);
  published.push(queue.publish({ body: 2 }));
  gateway.proxy.refusing = false;
  await Promise.all(published);
  expect(front.requests[1].at - front.requests[0].at).toBeGreaterThanOrEqual(1000);
  expect(await world.amqp.bodies(name)).toEqual([1, 2]);
});

it('gives up at the deadline with the last error, and stops retrying when the signal aborts', async () => {
  const [port] = await freePorts(1);
  const queue = clientOf({ url: `http://127.0.0.1:${port}` }).queue('jobs');
  expect(await failureOf(queue.publish({ body: 1 }, { deadlineMs: 300 }))).toMatchObject({
    status: 0,
    code: 'unreachable',
    published: 'no',
  });
  const signal = AbortSignal.timeout(200);
  expect(await failureOf(queue.publish({ body: 1 }, { deadlineMs: 3_600_000, signal }))).toBe(signal.reason);
});

it('does not retry a failure that cannot pass', async () => {
  const front = await startFront(world, world.gateway);
  const error = await failureOf(clientOf(front).queue(unique()).publish({ body: 1 }));
  expect([error.code, error.published, front.requests.length]).toEqual(['queue-not-found', 'no', 1]);
});

it.each([['drop'], [502], [503]])(
  'reports "maybe" after %s, and retries it only when asked, with the same id',
  async (fault) => {
    const [front, name] = [await startFront(world, world.gateway), await world.queue()];
    const queue = clientOf(front).queue(name);
    front.intercept = inTurn(fault);
    expect([await outcomesOf([queue.publish({ body: 1 })]), front.requests.length]).toEqual([
      [expect.stringMatching(/ maybe$/)],
      1,
    ]);
    await world.amqp.drain(name);

    front.intercept = inTurn(fault);
    const { messageId } = await queue.publish({ body: 2 }, { retryMaybe: true });
    const ids = (await world.amqp.drain(name)).map((message) => message.messageId);
    expect(ids).toEqual(fault === 'drop' ? [messageId, messageId] : [messageId]);
  },
);

it('still reports "maybe" if a later attempt is refused', async () => {
  const [front, name] = [await startFront(world, world.gateway), await world.queue()];
  front.intercept = inTurn('drop', 403);
  const error = await failureOf(clientOf(front).queue(name).publish({ body: 1 }, { retryMaybe: true }));
  const [{ messageId }] = await world.amqp.drain(name);
  expect(error).toMatchObject({ status: 403, published: 'maybe', messageId });
});

it('aborts a message that waits behind a request, but never hides a "maybe"', async () => {
  const [front, name, controller] = [
    await startFront(world, world.gateway),
    await world.queue(),
    new AbortController(),
  ];
  const [queue, { signal }] = [clientOf(front, { timeoutMs: 3_600_000 }).queue(name), controller];
  let answer;
  front.intercept = inTurn(new Promise((resolve) => (answer = resolve)));
  const sent = failureOf(queue.publish({ body: 1 }, { signal, retryMaybe: true }));
  await until(() => front.requests.length === 1);
  const waiting = failureOf(queue.publish({ body: 2 }, { signal }));
  controller.abort();
  expect(await waiting).toBe(signal.reason);
  answer('drop');
  expect([(await sent).published, await world.amqp.bodies(name)]).toEqual(['maybe', [1]]);
});

it('publishes once for an idempotency key, even if the response is lost', async () => {
  const [front, name] = [await startFront(world, world.gateway), await world.queue()];
  const queue = clientOf(front).queue(name);
  front.intercept = inTurn('drop');
  const once = () => queue.publish({ body: 1 }, { idempotencyKey: name, retryMaybe: true });
  const [first, , repeat] = await Promise.all([once(), queue.publish({ body: 2 }), once()]);
  expect([repeat, await world.amqp.bodies(name)]).toEqual([first, [1, 2]]);
});

it.each([
  [200, 'maybe'],
  [[301, { location: '/readyz' }], 'no'],
  ['hang', 'maybe'],
])("never takes another server's %j for a confirm", async (fault, published) => {
  const front = await startFront(world, world.gateway);
  front.intercept = () => fault;
  const queue = clientOf(front, { timeoutMs: fault === 'hang' ? 200 : undefined }).queue('jobs');
  expect(await failureOf(queue.publish({ body: 1 }))).toMatchObject({ published });
});

it('publishes bytes, and reads them back', async () => {
  const name = await world.queue();
  const queue = clientOf(world.gateway).queue(name);
  const bytes = Uint8Array.from(range(10_000), (n) => n % 256);
  await queue.publish({ body: bytes.subarray(5) });
  await queue.publishRaw(bytes, { contentType: 'image/png', headers: { region: 'e u+' } });
  expect((await queue.peek()).messages.map(bytesOf)).toEqual([bytes.subarray(5), bytes]);
  expect(await world.amqp.drain(name)).toMatchObject([
    { body: Buffer.from(bytes.subarray(5)), contentType: 'application/octet-stream' },
    { body: Buffer.from(bytes), contentType: 'image/png', headers: { region: 'e u+' } },
  ]);
});

it('asks for a key once, and again when it is refused or could not be had', async () => {
  const keys = [() => Promise.reject(new Error('No network')), () => 'an-expired-key', () => KEY];
  const hopgate = clientOf(world.gateway, { key: async () => keys.shift()() });
  const names = await Promise.all(range(5).map(() => world.queue()));
  await Promise.all(names.map((name) => hopgate.queue(name).publish({ body: 1 })));
  expect([keys, await Promise.all(names.map(world.amqp.depth))]).toEqual([[], [1, 1, 1, 1, 1]]);
});

it('refuses bad options at once, and never shows the key', async () => {
  expect(() => new Hopgate({ url: 'localhost:3000' })).toThrow('must start with http');
  expect(() => new Hopgate({ url: 'http://user:secret@localhost' })).toThrow(/^(?!.*secret).*login/);
  expect(() => clientOf(world.gateway, { key: 'secret\nkey' })).toThrow(/^(?!.*secret).*ASCII/s);
  for (const name of ['', '.', '..'])
    expect(() => clientOf(world.gateway).queue(name)).toThrow('cannot be used as a name');
  const queue = clientOf(world.gateway, { key: 'a-secret-key' }).queue('jobs');
  const error = await failureOf(queue.publish({ body: 1 }));
  expect([error.code, inspect([queue, error], { depth: 9 }).includes('secret')]).toEqual(['unauthenticated', false]);
});

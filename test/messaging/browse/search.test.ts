import { once } from 'node:events';
import { request } from 'node:http';
import { text } from 'node:stream/consumers';
import { describe, expect, it } from 'vitest';
import { MIB, rawRequest } from '../../support/memory.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { QUORUM, unique, useWorld, verdict } from '../../support/world.js';
import { KEEPING_QUORUM, numbersOf, sendNumbered, takeNumbers } from './numbered.js';

const world = useWorld({ env: ({ broker }) => ({ MANAGEMENT_URL: broker.managementUrl }) });
const peek = (queue, body, gateway = world.gateway) => gateway.post(`/v1/queues/${queue}/peek`, body);
const reasons = (n) => ({
  'x-hopgate-dead-reason': n % 2 ? 'odd one' : 'even one',
  'x-hopgate-dead-at': '2027-01-01T00:00:00Z',
});
const ofBytes = (bytes) => ({ bodyOf: () => Buffer.alloc(bytes, 'x') });

/** Starts a streamed peek. Its body stays unread until the test reads it. */
async function openStream(queue, body = {}, { url, headers } = world.gateway) {
  const options = { method: 'POST', headers: { ...headers, accept: 'application/x-ndjson' }, agent: false };
  const [response] = await once(
    request(`${url}/v1/queues/${queue}/peek`, options).end(JSON.stringify(body)),
    'response',
  );
  world.later(() => response.destroy());
  return response.on('error', () => {});
}

const linesOf = (all) =>
  all
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
const streamed = async (...args) => numbersOf(linesOf(await text(await openStream(...args))));

/** Reads a stream that must fail, and returns what arrived. */
async function readBroken(response) {
  let all = '';
  await new Promise((resolve) =>
    response.closed ? resolve() : response.on('data', (chunk) => (all += chunk)).on('close', resolve),
  );
  expect(response.complete).toBe(false);
  return all;
}

describe.each([
  ['a classic queue', {}, 2500],
  ['a short quorum queue', KEEPING_QUORUM, 100],
  ['a long quorum queue', KEEPING_QUORUM, 1200],
])('in %s', (_, args, depth) => {
  it('finds messages by id and by reason, streams all of them, and leaves the queue in order', async () => {
    const [queue, last] = [await world.queue(args), depth - 1];
    await sendNumbered(world.amqp, queue, range(depth), { headersOf: reasons });
    const found = async (body) => numbersOf((await peek(queue, body)).body.messages);
    expect(await found({ messageIds: [`m${last}`, 'm4', 'unknown'] })).toEqual([4, last]);
    expect(await found({ messageIds: range(30).map((n) => `m${n}`) })).toEqual(range(30));
    expect(await found({ reason: 'odd', max: 3 })).toEqual([1, 3, 5]);
    expect(await streamed(queue)).toEqual(range(depth));
    expect(await streamed(queue, { max: 3 })).toEqual([0, 1, 2]);
    expect(await streamed(queue, { reason: 'even', messageIds: ['m1', `m${last - 1}`] })).toEqual([last - 1]);
    expect(await streamed(queue, { reason: 'none' })).toEqual([]);
    expect(await takeNumbers(world.amqp, queue)).toEqual(range(depth));
  });
});

it('streams a quorum queue that drops a message at its first requeue', async () => {
  const queue = await world.queue({ ...QUORUM, 'x-delivery-limit': 0 });
  await sendNumbered(world.amqp, queue, range(50));
  expect([await streamed(queue), await takeNumbers(world.amqp, queue)]).toEqual([range(50), range(50)]);
});

it.each([
  ['classic', {}],
  ['quorum', KEEPING_QUORUM],
])('streams every message of a %s queue in which small messages precede 80 MiB of large ones', async (_, args) => {
  const queue = await world.queue(args);
  await sendNumbered(world.amqp, queue, range(100), { bodyOf: (n) => (n < 20 ? n : Buffer.alloc(MIB, 'x')) });
  expect([await streamed(queue), await takeNumbers(world.amqp, queue)]).toEqual([range(100), range(100)]);
});

it('returns an error status until the first line, and limits max only in JSON', async () => {
  const queue = await world.queue();
  expect((await openStream(unique())).statusCode).toBe(404);
  expect((await openStream(queue, { max: 5000 })).statusCode).toBe(200);
  const refused = await peek(queue, { max: 1001 });
  expect([verdict(refused), refused.body.detail]).toEqual(['400 invalid-request', expect.stringContaining('x-ndjson')]);
  const head = `POST /v1/queues/${queue}/peek HTTP/1.0\r\nAccept: application/x-ndjson\r\n\r\n`;
  expect(await text(await rawRequest(world, world.gateway, head))).toMatch(/^HTTP.1.1 400.*needs HTTP.1.1/s);
});

describe('while a client is slow', () => {
  const DEPTH = 600;
  async function slowStream(gateway) {
    const queue = await world.queue();
    await sendNumbered(world.amqp, queue, range(DEPTH), ofBytes(100_000));
    return { queue, response: await openStream(queue, {}, gateway) };
  }

  it('ends in a problem and an error if the queue is deleted', async () => {
    const { queue, response } = await slowStream(world.gateway);
    await world.amqp.deleteQueue(queue);
    expect(linesOf(await readBroken(response)).at(-1)).toMatchObject({ code: 'queue-not-found' });
  });

  it.each([
    ['its replica is killed', (gateway) => gateway.kill()],
    [
      'its replica shuts down',
      (gateway) => (gateway.stop(), until(async () => !(await gateway.isReady().catch(() => false)))),
    ],
    [
      'it reads nothing for CLIENT_TIMEOUT_MS',
      (_, queue) => until(async () => (await world.amqp.depth(queue)) === DEPTH),
      { CLIENT_TIMEOUT_MS: 1000 },
    ],
  ])('ends in an error and loses nothing if %s', async (_, disrupt, settings) => {
    const gateway = await world.start(settings);
    const { queue, response } = await slowStream(gateway);
    await disrupt(gateway, queue);
    await readBroken(response);
    await expect.poll(() => world.amqp.depth(queue)).toBe(DEPTH);
    expect(await takeNumbers(world.amqp, queue)).toEqual(range(DEPTH));
  });

  it("does not delay another caller's peeks", async () => {
    const keys = ['slow', 'other'].map((name) => ({ name, key: `the-${name}-key`, scopes: ['admin'] }));
    const gateway = await world.start({
      CONFIG_FILE: scratchFile('config.yaml', JSON.stringify({ keys })),
      CLIENT_TIMEOUT_MS: 600_000,
    });
    for (let streams = 0; streams < 4; streams++) {
      const queue = await world.queue();
      await sendNumbered(world.amqp, queue, range(200), ofBytes(100_000));
      await openStream(queue, {}, gateway.as('the-slow-key'));
    }
    const [queue, other] = [await world.queue(), gateway.as('the-other-key')];
    await sendNumbered(world.amqp, queue, [1]);
    expect([numbersOf((await peek(queue, {}, other)).body.messages), await streamed(queue, {}, other)]).toEqual([
      [1],
      [1],
    ]);
  });
});

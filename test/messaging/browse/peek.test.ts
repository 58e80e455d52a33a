import { beforeAll, expect, it } from 'vitest';
import { range } from '../../support/until.js';
import { bodiesOf, QUORUM, STREAM, useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const KEEPING = { ...QUORUM, 'x-delivery-limit': 2_000_000_000 };
let seeing;
beforeAll(async () => (seeing = await world.start({ MANAGEMENT_URL: world.broker.managementUrl })));

const peek = (gateway, queue, max) => gateway.post(`/v1/queues/${queue}/peek`, { max });

it.each([
  ['a classic queue', {}, {}, 60],
  ['an auto-delete queue', {}, { autoDelete: true }, 60],
  ['a quorum queue', KEEPING, {}, 1200],
])('shows the head of %s and keeps its order, even with concurrent peeks', async (_, args, options, depth) => {
  const queue = await world.queue(args, options);
  await world.amqp.send(queue, ...range(depth));
  const { messages } = (await peek(seeing, queue, 50)).body;
  expect([bodiesOf(messages), messages.some((message) => 'receipt' in message)]).toEqual([range(50), false]);
  const answers = await Promise.all([3, 20, 1, 7].map((max, n) => peek(n % 2 ? seeing : world.gateway, queue, max)));
  expect(answers.map(({ body }) => bodiesOf(body.messages))).toEqual([3, 20, 1, 7].map(range));
  const arrived = await world.amqp.collect(queue);
  await expect.poll(() => bodiesOf(arrived)).toEqual(range(depth));
});

it.each([
  ['no limit of its own', QUORUM, undefined],
  ['a limit', { ...QUORUM, 'x-delivery-limit': 2 }, undefined],
  ["a policy's limit", QUORUM, 2],
  ["a policy's limit below its own", KEEPING, 2],
])('drops nothing from a quorum queue with %s, however often it is peeked', async (_, args, limit) => {
  const queue = await world.queue(args);
  if (limit) {
    await world.broker.api('PUT', `policies/${world.vhost}/${queue}`, {
      pattern: `^${queue}$`,
      definition: { 'delivery-limit': limit },
    });
    await expect.poll(() => world.broker.api('GET', `queues/${world.vhost}/${queue}`)).toMatchObject({ policy: queue });
  }
  await world.amqp.send(queue, 0, 1, 2);
  const outcomes = async (gateway) => {
    const seen = new Set();
    for (let look = 0; look < 22; look++) {
      const { status, body } = await peek(gateway, queue, 2);
      seen.add(status === 200 ? bodiesOf(body.messages).join() : `${status} ${/delivery limit/.exec(body.detail)}`);
    }
    return [...seen].join(' and ');
  };
  const [shown, refused] = ['0,1', '409 delivery limit'];
  const [free, hasDefault] = [await world.broker.since('4.3'), await world.broker.since('4.0')];
  expect(await outcomes(seeing)).toBe(free || (args === QUORUM && !limit && !hasDefault) ? shown : refused);
  expect(await outcomes(world.gateway)).toBe(free || args === KEEPING ? shown : refused);
  await expect.poll(() => world.amqp.depth(queue)).toBe(3);
  expect(await world.amqp.bodies(queue)).toEqual([0, 1, 2]);
});

it('responds only after a quorum queue has requeued all its messages', async () => {
  const queue = await world.queue(KEEPING);
  await world.amqp.send(queue, ...range(1000));
  const depths = await world.amqp.with(async (channel) => {
    const seen = new Set();
    for (let look = 0; look < 15; look++) {
      await peek(seeing, queue, 1);
      seen.add((await channel.queueDeclare({ queue, passive: true })).messageCount);
    }
    return [...seen];
  });
  expect(depths).toEqual([1000]);
});

it('returns as many messages as fit in one response, and none for an empty queue', async () => {
  const queue = await world.queue();
  expect((await peek(seeing, queue)).body).toEqual({ messages: [] });
  await world.amqp.send(queue, ...range(5).map((n) => String(n).repeat(5_000_000)));
  expect((await peek(seeing, queue)).body.messages.map(({ body }) => body[0])).toEqual(['0', '1', '2']);
  expect(await world.amqp.depth(queue)).toBe(5);
});

it('refuses to peek at a stream, a queue with a single active consumer, or a missing queue', async () => {
  const queues = [await world.queue(STREAM), await world.queue({ 'x-single-active-consumer': true }), 'none'];
  expect((await Promise.all(queues.map((queue) => peek(seeing, queue)))).map(verdict)).toEqual([
    '409 wrong-queue-type',
    '409 wrong-queue-type',
    '404 queue-not-found',
  ]);
});

it('lists the bindings that lead to a queue or an exchange', async () => {
  const { exchange, queue } = await world.route('headers', 'a/b', { region: 'eu' });
  await seeing.post(`/v1/exchanges/${exchange}/bind`, { source: 'amq.topic', routingKey: 'order.*' });
  const of = async (path, gateway = seeing) => (await gateway.get(`/v1/${path}/bindings`)).body;
  expect(await of(`queues/${queue}`)).toEqual({
    items: [{ source: exchange, routingKey: 'a/b', arguments: { region: 'eu' } }],
  });
  expect(await of(`exchanges/${exchange}`)).toEqual({
    items: [{ source: 'amq.topic', routingKey: 'order.*', arguments: {} }],
  });
  expect([
    await of('exchanges/amq.default'),
    (await of('queues/none')).code,
    (await of(`queues/${queue}`, world.gateway)).code,
  ]).toEqual([{ items: [] }, 'queue-not-found', 'not-configured']);
});

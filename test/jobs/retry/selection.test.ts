import { describe, expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { bodiesOf, QUORUM, unique, useWorld, verdict } from '../../support/world.js';

const SECRETS = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
const world = useWorld({ env: ({ broker }) => ({ ...SECRETS, MANAGEMENT_URL: broker.managementUrl }) });
const redrive = (queue, choice, gateway = world.gateway) => gateway.post(`/v1/queues/${queue}/redrive`, choice);

/** Publishes each number with a message id, in the form in which the gateway stores dead messages. */
function sendDead(queue, numbers) {
  return world.amqp.with(async (channel) => {
    await channel.confirmSelect();
    const headers = (n) => ({
      'x-hopgate-dead-reason': n % 2 ? 'odd one' : 'even one',
      'x-hopgate-dead-at': '2027-01-01T00:00:00.000Z',
    });
    await Promise.all(
      numbers.map((n) =>
        channel.basicPublish({ routingKey: queue, messageId: `m${n}`, durable: true, headers: headers(n) }, n),
      ),
    );
  });
}

async function contents(queue) {
  const depth = await world.amqp.depth(queue);
  const arrived = await world.amqp.collect(queue);
  await until(() => arrived.length >= depth);
  return bodiesOf(arrived);
}

describe.each([
  ['a classic queue', {}, 1200],
  ['a short quorum queue', { ...QUORUM, 'x-delivery-limit': 2_000_000_000 }, 100],
  ['a long quorum queue', { ...QUORUM, 'x-delivery-limit': 2_000_000_000 }, 1200],
  ['a quorum queue that drops a message at its first requeue', { ...QUORUM, 'x-delivery-limit': 0 }, 100],
])('in %s', (_, args, depth) => {
  it('redrives and purges only the selected messages, and leaves the others unchanged', async () => {
    const queue = await world.queue();
    const dead = await world.amqp.queue(`${queue}.dead`, args);
    await sendDead(dead, range(depth));
    const last = depth - 1;
    expect((await redrive(queue, { messageIds: [`m${last}`, 'm4', 'unknown'] })).body).toEqual({ moved: 2 });
    expect((await redrive(queue, { reason: 'odd', max: 3 })).body).toEqual({ moved: 3 });
    expect((await redrive(queue, { reason: 'odd', messageIds: ['m6', 'm7'] })).body).toEqual({ moved: 1 });
    expect((await world.gateway.post(`/v1/queues/${dead}/purge`, { messageIds: ['m0', 'm50'] })).body).toEqual({
      purged: 2,
    });

    const moved = await world.gateway.pull(queue, { max: 10 });
    expect([bodiesOf(moved), moved.some((message) => message.dead)]).toEqual([[4, last, 1, 3, 5, 7], false]);
    expect((await world.gateway.pull(dead, { autoAck: true }))[0]).toMatchObject({
      body: 2,
      dead: { reason: 'even one' },
    });
    expect(await contents(dead)).toEqual(range(depth).filter((n) => n === 6 || (n > 7 && n !== 50 && n !== last)));
  });
});

it.each([5, 2_000_000_000])(
  'finds every selected message behind messages with a priority, at a delivery limit of %i',
  async (limit) => {
    const queue = await world.queue({ ...QUORUM, 'x-delivery-limit': limit });
    await world.amqp.publish({ routingKey: queue, priority: 9 }, ...range(200));
    await world.amqp.publish({ routingKey: queue, messageId: 'low' }, ...range(900));
    expect((await world.gateway.post(`/v1/queues/${queue}/purge`, { messageIds: ['low'] })).body).toEqual({
      purged: 900,
    });
    expect((await contents(queue)).sort((a, b) => a - b)).toEqual(range(200));
  },
);

it('refuses to purge with an empty list of message ids', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  expect(verdict(await world.gateway.post(`/v1/queues/${queue}/purge`, { messageIds: [] }))).toBe(
    '400 invalid-request',
  );
  expect(await world.amqp.depth(queue)).toBe(1);
});

it.each([
  ['classic', {}],
  ['quorum, dropping a message at its first requeue', { ...QUORUM, 'x-delivery-limit': 0 }],
])('reports how many messages were moved when the target queue is full, and keeps the rest: %s', async (_, args) => {
  const queue = await world.queue({ 'x-max-length': 2, 'x-overflow': 'reject-publish' });
  await sendDead(await world.amqp.queue(`${queue}.dead`, args), range(30));
  expect((await redrive(queue, { reason: 'even' })).body).toMatchObject({
    code: 'broker-rejected',
    detail: expect.stringMatching(/^2 were moved/),
  });
  expect([await contents(queue), await contents(`${queue}.dead`)]).toEqual([
    [0, 2],
    [1, ...range(30).slice(3)],
  ]);
});

it('purges every selected message, even if they do not all fit in memory at once', async () => {
  const queue = await world.queue();
  const large = Buffer.alloc(2_000_000);
  await world.amqp.publish({ routingKey: queue, messageId: 'small', durable: false }, ...range(10));
  await world.amqp.publish({ routingKey: queue, messageId: 'large', durable: false }, ...range(40).map(() => large));
  const { body } = await world.gateway.post(`/v1/queues/${queue}/purge`, { messageIds: ['large'] });
  expect([body, await contents(queue)]).toEqual([{ purged: 40 }, range(10)]);
});

it('redrives and purges messages that a concurrent peek is holding', async () => {
  const queue = await world.queue();
  const dead = await world.amqp.queue(`${queue}.dead`);
  const slow = await world.startBehindProxy();
  slow.proxy.bytesPerMs = 30;
  const duringPeek = async (act) => {
    await sendDead(dead, range(10));
    await world.amqp.send(dead, Buffer.alloc(20_000));
    let peeked;
    // Repeat the peek if it finishes before the test sees it holding messages.
    await until(async () => {
      peeked ??= slow.post(`/v1/queues/${dead}/peek`, { max: 11 }).finally(() => (peeked = undefined));
      return (await world.amqp.depth(dead)) < 11;
    });
    return (await Promise.all([act(), peeked]))[0].body;
  };
  expect(await duringPeek(() => redrive(queue, {}))).toEqual({ moved: 11 });
  expect(await duringPeek(() => world.gateway.post(`/v1/queues/${dead}/purge`))).toEqual({ purged: 11 });
});

it.each([
  ['held', {}],
  ['copied to the back', { ...QUORUM, 'x-delivery-limit': 5 }],
])('redrives from a shared dead-letter queue only the messages of this queue (the others are %s)', async (_, args) => {
  const [deadLetters, from] = [await world.exchange('fanout'), await world.queue(args)];
  await world.amqp.bind(from, deadLetters);
  const [mine, other] = await Promise.all(range(2).map(() => world.queue({ 'x-dead-letter-exchange': deadLetters })));
  await world.amqp.bind(mine, 'amq.topic', 'order.new');
  await world.amqp.publish({ exchange: 'amq.topic', routingKey: 'order.new', headers: { a: 1 } }, 'rejected');
  await world.amqp.send(other, 'not mine');
  for (const queue of [other, mine]) await world.gateway.settle('reject', queue, await world.gateway.pull(queue));
  await world.amqp.publish({ routingKey: mine, expiration: '0' }, 'expired');
  await expect.poll(() => world.amqp.depth(from)).toBe(3);

  const withScopes = async (...scopes) =>
    world.gateway.as((await world.gateway.post('/v1/tokens', { scopes })).body.token);
  expect((await redrive(mine, { from }, await withScopes(`configure:queue/${mine}`))).body.detail).toContain(
    `read:queue/${from}`,
  );
  expect((await redrive(mine, { from, reason: 'none has it' })).body).toEqual({ moved: 0 });
  const allowed = await withScopes(`configure:queue/${mine}`, `read:queue/${from}`);
  expect((await redrive(mine, { from, reason: 'reject' }, allowed)).body).toEqual({ moved: 1 });
  const [back] = await world.gateway.pull(mine);
  expect([back.body, back.exchange, back.routingKey, back.headers]).toEqual([
    'rejected',
    'amq.topic',
    'order.new',
    { a: 1 },
  ]);
  expect((await redrive(mine, { from })).body).toEqual({ moved: 1 });
  expect([await world.amqp.bodies(mine), await world.amqp.bodies(from)]).toEqual([['expired'], ['not mine']]);
  const refusals = await Promise.all(
    [mine, 'none', 'hopgate.delay.v1.due'].map((name) => redrive(mine, { from: name })),
  );
  expect(refusals.map(({ status }) => status)).toEqual([400, 404, 403]);
});

it.each([
  ['with a delivery limit', { ...QUORUM, 'x-delivery-limit': 5 }, {}],
  ['without one', { ...QUORUM, 'x-delivery-limit': 2_000_000_000 }, {}],
  ['whose policy the gateway cannot see', QUORUM, undefined],
])('keeps the order of a live quorum queue %s that is wrongly given as from', async (_, args, hasManagement) => {
  const gateway = hasManagement ? world.gateway : await world.start();
  const [queue, from] = [await world.queue(), await world.queue(args)];
  let sent = 1200;
  await world.amqp.send(from, ...range(sent));
  let response;
  const redriving = redrive(queue, { from }, gateway).then((answer) => (response = answer));
  while (!response) await world.amqp.send(from, sent++);
  await redriving;
  expect([verdict(response), response.body.detail]).toEqual([
    '409 wrong-queue-type',
    expect.stringContaining('is not a dead letter'),
  ]);
  expect(await contents(from)).toEqual(range(sent));
});

it('drops no message at its delivery limit while it checks the queue given as from', async () => {
  const [queue, from] = [await world.queue(), await world.queue({ ...QUORUM, 'x-delivery-limit': 1 })];
  await world.amqp.send(from, ...range(20));
  for (let tries = 0; tries < 4; tries++)
    expect((await redrive(queue, { from })).body.detail).toMatch(/is not a dead letter|contains no dead letters/);
  expect(await contents(from)).toEqual(range(20));
});

it.each([[{}], [{ reason: 'rejected' }]])(
  'restores the exchange, key and headers of a message that the broker dead-lettered, on a redrive of %j',
  async (choice) => {
    const queue = unique();
    const dead = await world.amqp.queue(`${queue}.dead`);
    await world.amqp.queue(queue, { 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': dead });
    await world.amqp.bind(queue, 'amq.direct', queue);
    await world.amqp.publish({ exchange: 'amq.direct', routingKey: queue, headers: { a: 1 } }, 'rejected');
    await world.gateway.settle('reject', queue, await world.gateway.pull(queue));
    await expect.poll(() => world.amqp.depth(dead)).toBe(1);

    expect((await redrive(queue, choice)).body).toEqual({ moved: 1 });
    const [{ exchange, routingKey, headers }] = await world.gateway.pull(queue);
    expect([exchange, routingKey, headers]).toEqual(['amq.direct', queue, { a: 1 }]);
  },
);

it.each([
  ['classic', {}],
  ['quorum', { ...QUORUM, 'x-delivery-limit': 2_000_000_000 }],
])('loses no message from a %s dead queue when the replica is killed during a redrive', async (_, args) => {
  const queue = await world.queue();
  const dead = await world.amqp.queue(`${queue}.dead`, args);
  await sendDead(dead, range(4000));
  const doomed = await world.startBehindProxy();
  doomed.proxy.bytesPerMs = 300;
  const arrived = await world.amqp.collect(queue, () => arrived.length === 500 && doomed.kill());
  await expect(doomed.fast(`/v1/queues/${queue}/redrive`, { reason: 'odd', max: 100_000 })).rejects.toThrow();
  await expect.poll(async () => (await world.amqp.depth(dead)) + arrived.length).toBeGreaterThanOrEqual(4000);

  await until(
    async () => (await redrive(queue, { reason: 'odd', max: 100_000 })) && new Set(bodiesOf(arrived)).size === 2000,
  );
  const left = new Set(await contents(dead));
  expect([left.size, [...left].some((n) => n % 2), bodiesOf(arrived).every((n) => n % 2)]).toEqual([2000, false, true]);
});

it('counts the delayed messages that the broker cannot move to the next delay queue', async () => {
  const { amqp, start } = await world.ownVhost();
  const gateway = await start({ MANAGEMENT_URL: world.broker.managementUrl });
  await gateway.publish(await amqp.queue('later'), { body: 1, delayMs: 3_600_000 });
  // The lowest level dead-letters to this exchange. Without it, the broker keeps the messages in its dead-letter worker.
  await amqp.deleteExchange('hopgate.delay.v1.due');
  await amqp.send('hopgate.delay.v1.00', 1, 2, 3);
  await expect.poll(() => amqp.depth('hopgate.delay.v1.00')).toBe(0);
  await expect.poll(async () => (await gateway.get('/v1/delays')).body.waiting).toBe(4);
  await expect.poll(() => gateway.metric('hopgate_delayed_waiting')).toBe(4);
});

it('counts delayed messages, shows the target and reason of undeliverable ones, and redrives those', async () => {
  const { amqp, start } = await world.ownVhost();
  const gateway = await start();
  const [counts, peek] = [() => gateway.get('/v1/delays'), () => gateway.post('/v1/delays/undeliverable/peek')];
  const again = async (choice) => (await gateway.post('/v1/delays/undeliverable/redrive', choice)).body;
  expect([(await counts()).body, (await peek()).body, await again()]).toEqual([
    { waiting: 0, undeliverable: 0 },
    { messages: [] },
    { moved: 0, refused: 0 },
  ]);
  const send = (routingKey, delayMs) =>
    gateway.post('/v1/exchanges/amq.direct/publish', {
      routingKey,
      messageId: routingKey,
      headers: { a: 1 },
      body: { n: 1 },
      delayMs,
    });
  await send('later', 3_600_000);
  for (const [n, key] of ['a', 'b', 'c'].entries()) {
    await send(key, 1);
    await expect.poll(async () => (await counts()).body).toEqual({ waiting: 1, undeliverable: n + 1 });
  }
  const shown = (routingKey) => ({
    target: { exchange: 'amq.direct', routingKey },
    reason: 'unroutable',
    body: { n: 1 },
    headers: { a: 1 },
  });
  expect((await peek()).body.messages).toMatchObject(['a', 'b', 'c'].map(shown));

  const queue = await amqp.queue('mended');
  for (const key of ['b', 'c']) await amqp.bind(queue, 'amq.direct', key);
  expect([await again({ messageIds: ['c'] }), await again({ reason: 'other' }), await again({ max: 1 })]).toEqual([
    { moved: 1, refused: 0 },
    { moved: 0, refused: 0 },
    { moved: 1, refused: 1 },
  ]);
  expect((await amqp.drain(queue)).map(({ routingKey, headers }) => [routingKey, headers])).toEqual([
    ['c', { a: 1 }],
    ['b', { a: 1 }],
  ]);
  expect((await peek()).body.messages).toMatchObject([shown('a')]);
});

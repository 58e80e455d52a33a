import { expect, it } from 'vitest';
import { KEEPING_QUORUM, sendNumbered, takeNumbers } from '../../messaging/browse/numbered.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { QUORUM, STREAM, unique, useWorld, verdict } from '../../support/world.js';

const config = { schemas: [{ queue: 'small', schema: { type: 'integer', maximum: 2 } }] };
const world = useWorld({
  env: ({ broker }) => ({
    API_KEY: 'the-admin-key',
    TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
    MANAGEMENT_URL: broker.managementUrl,
    CONFIG_FILE: scratchFile('config.yaml', JSON.stringify(config)),
  }),
});
const move = (queue, body, gateway = world.gateway) => gateway.post(`/v1/queues/${queue}/move`, body);

it.each([
  ['classic', {}],
  ['quorum', QUORUM],
])('moves some, chosen and all messages of a %s queue in order', async (_, args) => {
  const [from, to] = [await world.queue(args), await world.queue(args)];
  await sendNumbered(world.amqp, from, range(1300));
  expect((await move(from, { to, max: 2 })).body).toEqual({ moved: 2 });
  expect((await move(from, { to, messageIds: ['m1299', 'm7', 'unknown'] })).body).toEqual({ moved: 2 });
  expect((await move(from, { to })).body).toEqual({ moved: 1296 });
  expect((await move(from, { to })).body).toEqual({ moved: 0 });
  const first = [0, 1, 7, 1299];
  expect(await takeNumbers(world.amqp, to)).toEqual([...first, ...range(1300).filter((n) => !first.includes(n))]);
  expect(await world.amqp.depth(from)).toBe(0);
});

it('keeps every field, including the routing key, the attempt and the reason of a dead letter', async () => {
  const [{ exchange, queue }, to] = [await world.route(), await world.queue()];
  const message = {
    routingKey: 'a.b',
    headers: { region: 'eu' },
    type: 't',
    priority: 3,
    correlationId: 'c',
    body: { id: 7 },
  };
  await world.gateway.post(`/v1/exchanges/${exchange}/publish`, message);
  for (const delayMs of [0, 0])
    await world.gateway.settle('retry', queue, await world.gateway.pull(queue), {
      delayMs,
      maxAttempts: 2,
      reason: 'Why',
    });
  const [before] = (await world.gateway.post(`/v1/queues/${queue}.dead/peek`)).body.messages;
  await move(`${queue}.dead`, { to });
  expect(before).toMatchObject({ ...message, exchange, attempt: 2, dead: { reason: 'Why' } });
  expect(await world.gateway.pull(to, { autoAck: true })).toEqual([before]);
});

it('needs read on the source and write on the target, and moves nothing if it is refused', async () => {
  const [from, to] = [await world.queue(), await world.queue()];
  await sendNumbered(world.amqp, from, [1]);
  const as = async (...scopes) => world.gateway.as((await world.gateway.post('/v1/tokens', { scopes })).body.token);
  const refusals = await Promise.all([
    move(from, { to }, await as(`read:queue/${from}`, `read:queue/${to}`)),
    move(from, { to }, await as(`write:queue/${from}`, `write:queue/${to}`)),
    move(from, { to: 'hopgate.delay.v1.due' }),
    move(from, { to: unique() }),
    move(unique(), { to }),
    move(from, { to: from }),
    move(from, {}),
    move(await world.queue(STREAM), { to }),
  ]);
  expect(refusals.map(({ status }) => status)).toEqual([403, 403, 403, 404, 404, 400, 400, 409]);
  expect((await move(from, { to }, await as(`read:queue/${from}`, `write:queue/${to}`))).body).toEqual({ moved: 1 });
});

it("stops at a message that fails the target's schema, and says how many were moved", async () => {
  const [from, to] = [await world.queue(), await world.amqp.queue('small')];
  await sendNumbered(world.amqp, from, [1, 2, 3, 0]);
  const refused = await move(from, { to });
  expect([verdict(refused), refused.body.detail]).toEqual([
    '422 schema-violation',
    expect.stringMatching(/^2 were moved/),
  ]);
  await expect.poll(() => world.amqp.depth(from)).toBe(2);
  expect([await takeNumbers(world.amqp, to), await takeNumbers(world.amqp, from)]).toEqual([
    [1, 2],
    [3, 0],
  ]);
});

it('keeps the messages that a full target refuses', async () => {
  const [from, to] = [await world.queue(), await world.queue({ 'x-max-length': 3, 'x-overflow': 'reject-publish' })];
  await sendNumbered(world.amqp, from, range(10));
  expect(verdict(await move(from, { to }))).toBe('503 broker-rejected');
  await expect.poll(() => world.amqp.depth(from)).toBe(7);
  expect([...(await takeNumbers(world.amqp, to)), ...(await takeNumbers(world.amqp, from))]).toEqual(range(10));
});

it('loses nothing if the replica is killed while its copies are on their way', async () => {
  const [from, to] = [await world.queue(KEEPING_QUORUM), await world.queue()];
  await sendNumbered(world.amqp, from, range(1000));
  const gateway = await world.startBehindProxy();
  gateway.proxy.onSent = (bytes) => bytes.includes('m450') && (gateway.proxy.silence(), gateway.kill());
  const moving = move(from, { to }, gateway).catch(() => 'cut off');
  await until(() => gateway.run.code !== undefined);
  gateway.proxy.close();
  await until(async () => (await world.amqp.depth(from)) + (await world.amqp.depth(to)) >= 1000);
  await until(async () => (await world.amqp.consumers(from)) === 0);
  const [moved, left] = [await takeNumbers(world.amqp, to), await takeNumbers(world.amqp, from)];
  expect([await moving, moved.length >= 400, left.length >= 500]).toEqual(['cut off', true, true]);
  expect(new Set([...moved, ...left]).size).toBe(1000);
});

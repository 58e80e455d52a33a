import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { scratchFile } from '../../support/scratch.js';
import { range } from '../../support/until.js';
import { QUORUM, statuses, STREAM, unique, useWorld, verdict } from '../../support/world.js';

const world = useWorld();
const DLX = { deadLetterExchange: 'amq.fanout' };

it.each([
  [{ overflow: 'reject-publish-dlx', maxLength: 2 }, 'overflow'],
  [{ arguments: { 'x-overflow': 'reject-publish-dlx' } }, 'overflow'],
  [{ ...DLX, arguments: { 'x-dead-letter-strategy': 'at-least-once' } }, 'arguments.x-dead-letter-strategy'],
  [
    { overflow: 'reject-publish', arguments: { 'x-dead-letter-strategy': 'at-least-once' } },
    'arguments.x-dead-letter-strategy',
  ],
])('refuses a quorum queue with %j, which the broker would accept but not honour', async (fields, field) => {
  const queue = unique();
  const response = await world.gateway.put(`/v1/queues/${queue}`, { type: 'quorum', ...fields });
  expect([verdict(response), response.body.errors[0].field]).toEqual(['400 invalid-request', field]);
  expect(verdict(await world.gateway.get(`/v1/queues/${queue}`))).toBe('404 queue-not-found');
});

it('accepts queue arguments where the broker honours them, and for a queue that already has them', async () => {
  const put = async (fields, queue = unique()) => (await world.gateway.put(`/v1/queues/${queue}`, fields)).status;
  const strategy = { 'x-dead-letter-strategy': 'at-least-once' };
  const existing = await world.queue({ ...QUORUM, 'x-overflow': 'reject-publish-dlx' });
  expect([
    await put({ overflow: 'reject-publish-dlx' }),
    await put({ type: 'quorum', ...DLX, overflow: 'reject-publish', arguments: strategy }),
    await put({ type: 'quorum', overflow: 'reject-publish-dlx' }, existing),
    await put({ type: 'quorum', arguments: { 'x-delivery-limit': -1 } }),
  ]).toEqual([200, 200, 200, (await world.broker.since('4.0')) ? 200 : 400]);
});

it("keeps a definitions file's queue types on a vhost whose default is quorum, and detects that default", async () => {
  const { vhost, amqp, start } = await world.ownVhost({ default_queue_type: 'quorum' });
  const queues = [{ name: 'plain', type: 'classic' }, { name: 'safe', type: 'quorum' }, { name: 'untyped' }];
  const gateway = await start({ DEFINITIONS_FILE: scratchFile('definitions.json', JSON.stringify({ queues })) });
  const hasDefaults = await world.broker.since('3.11');
  const typeOf = async ({ name }) => (await world.broker.api('GET', `queues/${vhost}/${name}`)).type;
  expect(await Promise.all(queues.map(typeOf))).toEqual(['classic', 'quorum', hasDefaults ? 'quorum' : 'classic']);
  expect((await gateway.put('/v1/queues/new', { overflow: 'reject-publish-dlx' })).status).toBe(
    hasDefaults ? 400 : 200,
  );
  await amqp.send('plain', 1);
  expect(await gateway.pull('plain')).toMatchObject([{ body: 1 }]);
});

it.each([140, 170, 250])('distinguishes quorum from classic queues when the name has %i bytes', async (length) => {
  for (const type of ['quorum', 'classic']) {
    const queue = await world.amqp.queue(type.padEnd(length, 'n'), { 'x-queue-type': type, 'x-expires': 600_000 });
    await world.amqp.send(queue, 1);
    const leased = await world.gateway.pull(queue);
    expect(leased[0].deliveryCount).toBe(type === 'quorum' ? 0 : undefined);
    await world.gateway.settle('retry', queue, leased, { maxAttempts: 1 });
    expect((await world.broker.api('GET', `queues/${world.vhost}/${queue}.dead`)).type).toBe(type);
    expect((await world.gateway.delete(`/v1/queues/${queue}?ifEmpty`)).status).toBe(type === 'quorum' ? 409 : 200);
  }
});

it('reads a classic queue that replaced a quorum queue of the same name, without losing other leases', async () => {
  const { amqp, gateway } = world;
  const [queue, other] = [await world.queue(QUORUM), await world.queue()];
  await amqp.send(other, 'held');
  const held = await gateway.pull(other);
  await Promise.all(range(8).map(() => gateway.pull(queue, { waitMs: 50 })));
  await gateway.delete(`/v1/queues/${queue}`);
  await amqp.send(await amqp.queue(queue), 1);
  expect(await gateway.pull(queue)).toMatchObject([{ body: 1 }]);
  // The test opens more streams than there are spare channels, so the channels that read the old queue are reused.
  const streams = await Promise.all(range(40).map(() => gateway.subscribe(`/v1/queues/${queue}/events?prefetch=1`)));
  for (const stream of streams) stream.close();
  expect(statuses(await gateway.settle('ack', other, held))).toEqual([200]);
});

it("causes errors in the broker's log only when it has no management API", async () => {
  const errorsAfterUse = async (settings) => {
    const { vhost, amqp, start } = await world.ownVhost({ default_queue_type: 'classic' });
    const queues = [
      { name: 'classic', type: 'classic' },
      { name: 'quorum', type: 'quorum' },
    ];
    const DEFINITIONS_FILE = scratchFile('definitions.json', JSON.stringify({ queues }));
    const gateway = await start({ ...settings, DEFINITIONS_FILE });
    for (const { name } of queues) {
      await gateway.publish(name, { body: 1, delayMs: 1 });
      await gateway.settle('retry', name, await gateway.pull(name), { maxAttempts: 1 });
      await gateway.post(`/v1/queues/${name}/purge`);
    }
    await gateway.subscribe(`/v1/streams/${await amqp.queue('stream', STREAM)}/events`);
    await gateway.subscribe('/v1/exchanges/amq.topic/events');
    await gateway.stop();
    // The test causes an error of its own. When that error appears, the log is up to date.
    await amqp.inspect('the-end').catch(() => {});
    const errors = () =>
      readFileSync(world.broker.logFile, 'utf8')
        .split('\n')
        .filter((line) => line.includes('channel exception') && line.includes(vhost));
    await expect.poll(() => errors().at(-1)).toContain('the-end');
    return errors().slice(0, -1);
  };
  const [told, probing] = await Promise.all([
    errorsAfterUse({ MANAGEMENT_URL: world.broker.managementUrl }),
    errorsAfterUse({}),
  ]);
  expect([told, probing.length > 0]).toEqual([[], true]);
});

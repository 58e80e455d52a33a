import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { scratchFile } from '../../support/scratch.js';
import { QUORUM, useWorld, verdict } from '../../support/world.js';

const CONFIG = {
  keys: [{ name: 'operator', key: 'a-key-that-cannot-write', scopes: ['configure:queue/*', 'read:queue/*'] }],
  schemas: [{ queue: 'checked', schema: { type: 'object', required: ['id'] } }],
};
const world = useWorld({
  env: ({ broker }) => ({
    API_KEY: 'the-admin-key',
    MANAGEMENT_URL: broker.managementUrl,
    CONFIG_FILE: scratchFile('config.yaml', JSON.stringify(CONFIG)),
  }),
});
const post = (queue, route, ...request) => world.gateway.post(`/v1/queues/${queue}/${route}`, ...request);

async function fingerprintsIn(queue) {
  const { body } = await post(queue, 'peek', { withFingerprints: true, reason: '', max: 100 });
  return body.messages.map(({ fingerprint }) => fingerprint);
}

/** Returns the fingerprint of the new dead letter. */
async function kill(queue, envelope, body) {
  await world.amqp.publish({ routingKey: queue, ...envelope }, body);
  await world.gateway.settle('retry', queue, await world.gateway.pull(queue), { maxAttempts: 1, reason: 'Bad' });
  return (await fingerprintsIn(`${queue}.dead`)).at(-1);
}

describe.each([
  ['a classic queue', {}],
  ['a quorum queue', { ...QUORUM, 'x-delivery-limit': 2_000_000_000 }],
  ['a quorum queue that each scan rewrites', { ...QUORUM, 'x-delivery-limit': 0 }],
])('in %s', (_, args) => {
  it('selects one message for each fingerprint, whatever the messages have in common', async () => {
    const { amqp } = world;
    const [queue, other] = [await world.queue(), await world.queue()];
    const dead = await amqp.queue(`${queue}.dead`, args);
    const envelope = { routingKey: dead, messageId: 'same', userId: 'guest', headers: { z: 1, a: { b: [2] } } };
    await amqp.publish(envelope, 'twin', 'twin', 'twin', 'twin', 'moved', 'kept');
    await amqp.publish({ ...envelope, headers: { z: 2 } }, 'kept');
    await amqp.send(dead, 'no id');
    const [twin, , , , moved, , otherHeaders, noId] = await fingerprintsIn(dead);

    expect((await post(dead, 'purge', { fingerprints: [twin, otherHeaders] })).body).toEqual({ purged: 2 });
    expect((await post(queue, 'redrive', { fingerprints: [twin, twin, noId] })).body).toEqual({ moved: 3 });
    expect((await post(dead, 'move', { to: other, fingerprints: [moved, noId] })).body).toEqual({ moved: 1 });
    expect([await amqp.bodies(queue), await amqp.bodies(other)]).toEqual([['twin', 'twin', 'no id'], ['moved']]);
    await expect.poll(() => amqp.depth(dead)).toBe(2);
    expect((await amqp.drain(dead)).map(({ body, headers }) => [String(body), headers.z])).toEqual([
      ['twin', 1],
      ['kept', 1],
    ]);
  });
});

it('adds fingerprints only on request, and refuses text that is not one', async () => {
  const queue = await world.queue();
  await world.amqp.send(queue, 1);
  expect((await post(queue, 'peek', {})).body.messages).toEqual([
    expect.not.objectContaining({ fingerprint: expect.anything() }),
  ]);
  for (const fingerprints of [[], ['m1']])
    expect(verdict(await post(queue, 'purge', { fingerprints }))).toBe('400 invalid-request');
  await expect.poll(() => world.amqp.depth(queue)).toBe(1);
});

it('redrives a dead letter with a new body, and keeps its routing key and properties', async () => {
  const { exchange, queue } = await world.route();
  const envelope = { exchange, routingKey: 'a.b', messageId: 'same', priority: 2, userId: 'guest', headers: { n: 1 } };
  await kill(queue, envelope, { id: 'untouched' });
  const fingerprints = [await kill(queue, envelope, { id: 'wrong' })];
  const edit = { body: '{"id": 7}' };
  expect((await post(queue, 'redrive', { fingerprints, edit })).body).toEqual({ moved: 1 });
  expect((await post(queue, 'redrive', { fingerprints, edit })).body).toEqual({ moved: 0 });
  const [replayed] = await world.gateway.pull(queue);
  expect(replayed).toMatchObject({ exchange, routingKey: 'a.b', messageId: 'same', priority: 2, headers: { n: 1 } });
  expect([replayed.body, replayed.attempt, replayed.userId]).toEqual([{ id: 7 }, 1, undefined]);
  await expect.poll(() => world.amqp.depth(`${queue}.dead`)).toBe(1);
  expect(await world.amqp.bodies(`${queue}.dead`)).toEqual([{ id: 'untouched' }]);
});

it('does not label an edited text as compressed', async () => {
  const queue = await world.queue();
  const fingerprints = [await kill(queue, { contentEncoding: 'gzip' }, gzipSync('broken'))];
  await post(queue, 'redrive', { fingerprints, edit: { body: 'plain', contentType: 'text/plain' } });
  const [{ body, contentEncoding }] = await world.amqp.drain(queue);
  expect([String(body), contentEncoding]).toEqual(['plain', undefined]);
});

it('gives messages that differ in any one field different fingerprints', async () => {
  const queue = await world.queue();
  const texts = ['messageId', 'contentType', 'contentEncoding', 'correlationId', 'replyTo', 'type', 'appId'];
  const fields = [
    {},
    { priority: 1 },
    { timestamp: 1 },
    { userId: 'guest' },
    ...texts.map((name) => ({ [name]: 'a' })),
  ];
  for (const field of fields)
    await world.amqp.publish({ routingKey: queue, timestamp: 2, ...field }, Buffer.from('same'));
  expect(new Set(await fingerprintsIn(queue)).size).toBe(fields.length);
});

it('checks an edit like a publish, and keeps the dead letter if it refuses the edit', async () => {
  const queue = await world.amqp.queue('checked');
  const fingerprints = [await kill(queue, {}, { id: 1 })];
  const edit = { body: '{"id": 2}' };
  const answers = [
    await post(queue, 'redrive', { fingerprints, edit }, { authorization: `Bearer ${CONFIG.keys[0].key}` }),
    await post(queue, 'redrive', { edit }),
    await post(queue, 'redrive', { fingerprints, edit: { body: '!', encoding: 'base64' } }),
    await post(queue, 'redrive', { fingerprints, edit: { body: '{}' } }),
  ];
  expect(answers.map(verdict)).toEqual([
    '403 forbidden',
    '400 invalid-request',
    '400 invalid-request',
    '422 schema-violation',
  ]);
  await expect.poll(() => world.amqp.depth('checked.dead')).toBe(1);
  expect(await world.amqp.depth(queue)).toBe(0);
});

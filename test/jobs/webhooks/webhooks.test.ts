import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { beforeAll, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { freePorts } from '../../../dist/cli/local-broker/free-port.js';
import { makeCertificates } from '../../support/certificates.js';
import { scratchFile } from '../../support/scratch.js';
import { serve } from '../../support/serve.js';
import { range, until } from '../../support/until.js';
import { useWorld } from '../../support/world.js';

const SECRET = `whsec_${btoa('thirty-two bytes of test secret!')}`;
const world = useWorld({ env: false });
const OTHER_SECRET = btoa('another secret, long enough');
const certificates = makeCertificates();
const HOOKS = {
  plain: { concurrency: 3 },
  failing: { maxAttempts: 2, timeoutMs: 4000 },
  refused: { maxAttempts: 1 },
  overloaded: { maxAttempts: 2, concurrency: 2 },
  odd: { maxAttempts: 1, concurrency: 1 },
  unborn: {},
  twins: { retryDelaysMs: [0, 1200] },
  events: { retryDelaysMs: [0], concurrency: 1 },
  gone: { maxAttempts: 1, concurrency: 2 },
  picky: { maxAttempts: 1, concurrency: 1 },
  fatal: { maxAttempts: 1, concurrency: 1 },
  stale: { maxAttempts: 1, concurrency: 1 },
  private: {
    secret: undefined,
    secrets: [OTHER_SECRET, '${HOOK_SECRET}'],
    headers: { Authorization: 'Bearer private-path', 'User-Agent': 'ours' },
    caFile: certificates.file('ca.pem'),
  },
};
const ports = {};
let gateway;

beforeAll(async () => {
  const free = await freePorts(Object.keys(HOOKS).length);
  const webhooks = Object.entries(HOOKS).map(([name, more], n) => ({
    name,
    queue: name,
    url: `${more.caFile ? 'https' : 'http'}://127.0.0.1:${(ports[name] = free[n])}/private-path`,
    secret: '${HOOK_SECRET}',
    ...more,
  }));
  for (const name of Object.keys(HOOKS)) if (name !== 'unborn') await world.amqp.queue(name);
  gateway = await world.start({
    HOOK_SECRET: SECRET,
    CONFIG_FILE: scratchFile('config.yaml', stringify({ webhooks })),
  });
});

/** Starts the target server of a webhook. It verifies every call with the Standard Webhooks reference library. */
async function target(name, answer, tls) {
  const calls = [];
  const handle = async (request, response) => {
    const [raw, { headers, url: path }] = [await text(request), request];
    const call = { ...new Webhook(SECRET).verify(raw, headers), id: headers['webhook-id'], path, at: Date.now() };
    calls.push(Object.assign(call, { raw, request }));
    await answer(call, response);
  };
  await serve(world, handle, { port: ports[name], tls });
  return calls;
}

const attempts = (name, outcome) => () =>
  gateway.metric(`hopgate_webhook_attempts_total{webhook="${name}",outcome="${outcome}"}`);
const stateOf = async (name) => (await gateway.get('/v1/webhooks')).body.items.find((item) => item.name === name);

it('signs and posts each delivery, stays within its concurrency, and acks on a 2xx response', async () => {
  const held = [];
  let holding = true;
  const calls = await target('plain', (_, response) => (holding ? held.push(response) : response.writeHead(204).end()));
  await world.amqp.publish(
    { routingKey: 'plain', messageId: 'an id.\r\nwith: anything é' },
    ...range(10).map((n) => ({ n, text: 'é' })),
  );
  await until(() => held.length === 3);
  expect([await world.amqp.depth('plain'), (await stateOf('plain')).inFlight]).toEqual([7, 3]);
  holding = false;
  held.forEach((response) => response.end());
  await expect.poll(() => gateway.metric('hopgate_settled_total{queue="plain",action="ack"}')).toBe(10);
  expect(calls.map(({ body }) => body.n).sort()).toEqual(range(10));
  expect(await gateway.metric('hopgate_delivered_total{queue="plain",transport="webhook"}')).toBe(10);
  expect(await stateOf('plain')).toMatchObject({ state: 'running', lastResult: { outcome: 'delivered' } });
  expect(gateway.run.output + (await gateway.get('/v1/webhooks')).text).not.toMatch(/private-path|whsec/);
});

it('retries other responses, honours Retry-After, follows no redirect, and then uses the dead queue', async () => {
  const answers = { redirect: [307, { location: '/elsewhere' }], wait: [400, { 'retry-after': '3' }] };
  const calls = await target(
    'failing',
    ({ body }, response) => answers[body] && response.writeHead(...answers[body]).end(),
  );
  for (const body of ['redirect', 'wait', 'hang']) await gateway.publish('failing', { body });
  await expect.poll(() => gateway.metric('hopgate_webhook_attempts_total{webhook="failing",outcome="dead"}')).toBe(3);
  const dead = await gateway.pull('failing.dead', { max: 3 });
  expect(
    Object.fromEntries(dead.map(({ body, dead: { reason, attempts } }) => [body, `${attempts}: ${reason}`])),
  ).toEqual({
    redirect: '2: HTTP 307',
    wait: '2: HTTP 400',
    hang: '2: No answer within 4000 ms',
  });
  const [first, second] = calls.filter(({ body }) => body === 'wait');
  expect([second.at - first.at >= 3000, second.id, second.attempt]).toEqual([true, first.id, 2]);
  expect(calls.map(({ path }) => path)).toEqual(Array(6).fill('/private-path'));
});

it('counts no attempt while the target refuses connections', async () => {
  await world.amqp.send('refused', ...range(50));
  await expect
    .poll(() => gateway.metric('hopgate_webhook_attempts_total{webhook="refused",outcome="postponed"}'))
    .toBeGreaterThan(2);
  expect(await stateOf('refused')).toMatchObject({ state: 'paused', nextProbeAt: expect.any(String) });
  expect(await gateway.metric('hopgate_webhook_paused{webhook="refused"}')).toBe(1);
  const calls = await target('refused', (_, response) => response.end());
  await until(() => calls.length === 50);
  expect(new Set(calls.map(({ attempt }) => attempt))).toEqual(new Set([1]));
});

it('pauses and probes while the target returns 503, so that no message goes to the dead queue', async () => {
  let status = 503;
  const calls = await target('overloaded', (call, response) => response.writeHead((call.status = status)).end());
  await world.amqp.send('overloaded', ...range(50));
  await expect
    .poll(() => gateway.metric('hopgate_webhook_attempts_total{webhook="overloaded",outcome="postponed"}'))
    .toBeGreaterThan(1);
  expect(calls.length).toBeLessThan(12);
  status = 200;
  await until(() => new Set(calls.filter((call) => call.status === 200).map(({ body }) => body)).size === 50);
  expect(await world.listed('queues')).not.toContain('overloaded.dead');
});

it('continues after a target switches protocols, and after a message whose headers are too large to copy', async () => {
  await target('odd', (_, response) => response.writeHead(101, { connection: 'upgrade', upgrade: 'other' }).end());
  await world.amqp.publish({ routingKey: 'odd', headers: { big: 'x'.repeat(130_000) } }, 'heavy');
  await world.amqp.send('odd', 'light');
  await expect.poll(() => gateway.metric('hopgate_settled_total{queue="odd",action="dead"}')).toBe(2);
  expect((await gateway.pull('odd.dead', { max: 2 })).map(({ dead }) => dead.reason)).toEqual([
    'Connection closed with no answer. Its headers were too large to copy.',
    'Connection closed with no answer',
  ]);
});

it('waits for a queue that does not exist yet', async () => {
  expect(await stateOf('unborn')).toMatchObject({
    state: 'waiting',
    detail: expect.stringContaining("no queue 'unborn'"),
  });
  const calls = await target('unborn', (_, response) => response.end());
  await world.amqp.send(await world.amqp.queue('unborn'), 'first');
  await expect.poll(() => calls).toMatchObject([{ body: 'first' }]);
});

it('gives identical messages different ids, which stay the same across retries', async () => {
  const calls = await target('twins', (_, response) => response.writeHead(422).end());
  await world.amqp.send('twins', 'same', 'same');
  await expect.poll(attempts('twins', 'dead')).toBe(2);
  const ids = [...new Set(calls.map(({ id }) => id))];
  expect(ids).toHaveLength(2);
  for (const tries of ids.map((id) => calls.filter((call) => call.id === id))) {
    expect(tries.map(({ attempt, headers }) => [attempt, headers])).toEqual([1, 2, 3].map((attempt) => [attempt, {}]));
    expect(tries[2].at - tries[1].at).toBeGreaterThanOrEqual(1200);
  }
});

it('gives CloudEvents the same id only if both their source and their id are equal', async () => {
  const calls = await target('events', (_, response) => response.writeHead(422).end());
  for (const source of ['/a', '/b', '/a']) {
    const attributes = { 'ce-specversion': '1.0', 'ce-id': '7', 'ce-source': source, 'ce-type': 'made' };
    await gateway.post('/v1/queues/events/publish/raw?cloudEvents=true', 'data', attributes);
  }
  await expect.poll(attempts('events', 'dead')).toBe(3);
  const idsOf = (source) =>
    new Set(calls.filter(({ headers }) => headers.cloudEvents_source === source).map(({ id }) => id));
  expect([calls.length, idsOf('/a').size, idsOf('/b').size, new Set(calls.map(({ id }) => id)).size]).toEqual([
    6, 1, 1, 2,
  ]);
});

it('pauses on a 410 or 401, moves nothing to the dead queue, and waits for Retry-After before it probes', async () => {
  let answer = [410, { 'retry-after': '2' }];
  const calls = await target('gone', (call, response) =>
    response.writeHead((call.status = answer[0]), answer[1]).end(),
  );
  await world.amqp.send('gone', 0);
  await expect.poll(attempts('gone', 'postponed')).toBeGreaterThan(0);
  expect(await stateOf('gone')).toMatchObject({ state: 'paused', detail: 'HTTP 410' });
  answer = [401];
  await world.amqp.send('gone', ...range(20).slice(1));
  await until(() => calls.some(({ status }) => status === 401));
  expect(calls[1].at - calls[0].at).toBeGreaterThanOrEqual(1990);
  answer = [200];
  await expect.poll(attempts('gone', 'delivered')).toBe(20);
  expect([calls.every(({ attempt }) => attempt === 1), await attempts('gone', 'dead')()]).toEqual([true, 0]);
});

it('fails only the message if it gets a 410 repeatedly while the target accepts other messages', async () => {
  await target('picky', ({ body }, response) => response.writeHead(body === 'deleted' ? 410 : 200).end());
  await world.amqp.send('picky', 'deleted', 'fine');
  await expect.poll(attempts('picky', 'dead')).toBe(1);
  expect([await world.amqp.bodies('picky.dead'), (await stateOf('picky')).state]).toEqual([['deleted'], 'running']);
});

it('counts no attempt when the target has closed a keep-alive connection', async () => {
  const used = new Set();
  const calls = await target('stale', ({ request: { socket } }, response) =>
    used.has(socket) ? socket.resetAndDestroy() : (used.add(socket), response.end()),
  );
  await world.amqp.send('stale', ...range(6));
  await expect.poll(attempts('stale', 'delivered')).toBe(6);
  expect(calls.length).toBeGreaterThan(6);
});

it('counts an attempt if the message crashes the target on a keep-alive connection', async () => {
  await target('fatal', ({ body, request: { socket } }, response) =>
    body === 'poison' ? (socket.server.close(), socket.resetAndDestroy()) : response.end(),
  );
  await world.amqp.send('fatal', 'fine', 'poison');
  await expect.poll(attempts('fatal', 'dead')).toBe(1);
});

it('trusts a private CA, sends fixed headers, and signs with each secret', async () => {
  const calls = await target('private', (_, response) => response.end(), certificates.server);
  await world.amqp.send('private', 'hello');
  const { raw, request } = await until(() => calls[0]);
  expect(new Webhook(OTHER_SECRET).verify(raw, request.headers).body).toBe('hello');
  expect(request.headers).toMatchObject({ authorization: 'Bearer private-path', 'user-agent': 'ours' });
  expect((await gateway.get('/v1/webhooks')).text).not.toContain('private-path');
});

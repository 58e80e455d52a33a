import { existsSync, readdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, it } from 'vitest';
import { EVERY_SECOND, IN_A_DECADE, inMs, pathOf, runsOf, save, tickOf } from '../../support/schedules.js';
import { scratchFile, scratchFolder } from '../../support/scratch.js';
import { inParallel, range, until } from '../../support/until.js';
import { unique, useWorld, verdict } from '../../support/world.js';

const SECRETS = { API_KEY: 'the-admin-key', TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65' };
const CONFIG = 'schedules: [{name: list-5x, cron: "0 3 1 1 *", queue: yearly, message: {body: hunter2}}]';
const world = useWorld({ env: false });
const embedded = { cwd: scratchFolder(), words: ['--local-broker'] };
const replicas = {};

beforeAll(async () => {
  const env = { ...SECRETS, DATABASE_URL: await world.database(), CONFIG_FILE: scratchFile('config.yaml', CONFIG) };
  const [local, ...shared] = await Promise.all([world.start(SECRETS, embedded), world.start(env), world.start(env)]);
  Object.assign(replicas, { PostgreSQL: shared, PGlite: [local, local] });
});

async function target() {
  const queue = await world.queue();
  return { queue, arrived: await world.amqp.collect(queue) };
}

it('does not create the embedded database until a schedule is saved', async () => {
  const [gateway] = replicas.PGlite;
  const answers = [
    await gateway.get('/v1/schedules'),
    await gateway.get(pathOf('a')),
    await gateway.delete(pathOf('a')),
  ];
  expect(answers.map(verdict)).toEqual(['200', '404 schedule-not-found', '404 schedule-not-found']);
  expect([await gateway.metric('hopgate_schedules_overdue'), existsSync(join(embedded.cwd, '.hopgate'))]).toEqual([
    0,
    false,
  ]);
});

it('neither pauses a schedule from the config file nor creates one with its name', async () => {
  const [[gateway], queue] = [replicas.PostgreSQL, await world.queue()];
  const definition = { at: IN_A_DECADE, queue, message: { body: 1 } };
  expect(verdict(await gateway.post(pathOf('list-5x', '/pause')))).toBe('409 schedule-read-only');
  expect(verdict(await gateway.put(pathOf('list-5x'), definition, { 'if-none-match': '*' }))).toBe(
    '412 schedule-exists',
  );
});

it('lets a caller pause a schedule that it may not read, without showing it the message', async () => {
  const [[gateway], queue, name] = [replicas.PostgreSQL, await world.queue(), unique()];
  await save(gateway, name, { at: IN_A_DECADE, queue, message: { body: 'hunter2' } });
  const { token } = (await gateway.post('/v1/tokens', { scopes: [`configure:schedule/${name}`] })).body;
  const { status, body, text } = await gateway.as(token).post(pathOf(name, '/pause'));
  expect([status, body.paused, text.includes('hunter2')]).toEqual([200, true, false]);
  await gateway.delete(pathOf(name));
});

describe.each(['PostgreSQL', 'PGlite'])('on %s', (kind) => {
  it('publishes a one-off schedule once, unchanged and never early, even if it is saved again', async () => {
    const [[a, b], { queue, arrived }, name] = [replicas[kind], await target(), unique('order/7 ü%')];
    const at = inMs(1200);
    const text = `{"at":"${at}","queue":"${queue}","message":{"body":[9007199254740993, 1.0],"contentType":"a/b","headers":{"a":"\\u0000"}}}`;
    expect((await a.put(pathOf(name), text)).body).toMatchObject({ name, at, queue, nextRunAt: at, paused: false });
    expect((await b.get(pathOf(name))).text).toContain('[9007199254740993, 1.0]');
    await expect.poll(runsOf(b, name)).toMatchObject([{ dueAt: at, status: 'published', messageId: `${name}@${at}` }]);
    await expect.poll(async () => (await b.put(pathOf(name), text)).body).not.toHaveProperty('nextRunAt');
    expect((await b.delete(pathOf(name))).body).toEqual({ name, cancelled: false });
    await save(a, unique(), { at: inMs(0), queue, message: { body: 'last' } });
    await until(() => arrived.length > 1);
    expect(arrived.map(({ body }) => String(body))).toEqual(['[9007199254740993, 1.0]', 'last']);
    expect([arrived[0].at >= Date.parse(at), arrived[0].headers.a]).toEqual([true, '\0']);
  });

  it.each([
    { cron: '0 3 1 1 *', timezone: 'Asia/Tokyo' },
    { at: IN_A_DECADE },
    { at: IN_A_DECADE, displayTimezone: 'Asia/Tokyo' },
  ])('accepts its own GET response for %j as a PUT body, but only under the same name', async (when) => {
    const [[a, b], queue, name] = [replicas[kind], await world.queue(), unique()];
    await save(a, name, { ...when, queue, catchUp: 'none' });
    await a.post(pathOf(name, '/run'));
    await expect.poll(runsOf(b, name)).toHaveLength(1);
    const { nextRunAt, ...shown } = (await b.get(pathOf(name))).body;
    expect((await b.put(pathOf(name), { ...shown, nextRunAt, paused: true })).status).toBe(200);
    expect((await a.get(pathOf(name))).body).toEqual({ ...shown, ...when, paused: true, lastRun: expect.any(Object) });
    expect((await a.put(pathOf('another'), shown)).body.errors).toMatchObject([{ field: 'name' }]);
    await a.delete(pathOf(name));
  });

  it('fires each cron tick once when the schedule is replaced, and none while it is paused or cancelled', async () => {
    const [[a, b], { queue, arrived }, name] = [replicas[kind], await target(), unique()];
    const cron = { cron: EVERY_SECOND, queue };
    await save(a, name, cron);
    await until(() => arrived.length > 0);
    await save(b, name, { ...cron, message: { body: 'replaced' } });
    await until(() => String(arrived.at(-1).body) === 'replaced');
    expect((await save(a, name, { ...cron, paused: true })).body).not.toHaveProperty('nextRunAt');
    const pausedAt = Date.now();
    await save(a, unique(), { at: inMs(2100), queue, message: { body: 'marker' } });
    await until(() => String(arrived.at(-1).body) === 'marker');
    const { nextRunAt } = (await save(b, name, cron)).body;
    await until(() => tickOf(arrived.at(-1)) >= Date.parse(nextRunAt));
    const runs = await runsOf(a, name)();
    expect((await a.delete(pathOf(name))).body).toEqual({ name, cancelled: true });
    const cancelledAt = Date.now();
    await save(a, unique(), { at: inMs(1100), queue, message: { body: 'end' } });
    await until(() => String(arrived.at(-1).body) === 'end');

    const ticks = arrived.filter(({ messageId }) => messageId.startsWith(`${name}@`)).map(tickOf);
    expect(new Set(ticks).size).toBe(ticks.length);
    expect(ticks.filter((tick) => (tick > pausedAt && tick < Date.parse(nextRunAt)) || tick > cancelledAt)).toEqual([]);
    expect(runs.filter((run) => tickOf(run) > pausedAt && run.dueAt < nextRunAt)).toEqual([]);
    expect(verdict(await b.get(pathOf(name, '/runs')))).toBe('404 schedule-not-found');
  });

  it('pauses and resumes without changing anything else, even if the target is gone', async () => {
    const [[a, b], queue, name] = [replicas[kind], await world.queue(), unique()];
    const { nextRunAt, ...saved } = (
      await save(a, name, { cron: '0 3 1 1 *', queue, message: { body: 1, priority: 3 } })
    ).body;
    await world.amqp.deleteQueue(queue);
    for (const gateway of [a, b])
      expect((await gateway.post(pathOf(name, '/pause'))).body).toEqual({ ...saved, paused: true });
    for (const gateway of [a, b])
      expect((await gateway.post(pathOf(name, '/resume'))).body).toEqual({ ...saved, nextRunAt });
    expect(verdict(await a.post(pathOf(unique(), '/pause')))).toBe('404 schedule-not-found');
    await a.delete(pathOf(name));
  });

  it('skips the cron ticks of a pause, and runs a one-off that came due in it once', async () => {
    const [[a, b], { queue, arrived }, cron, once] = [replicas[kind], await target(), unique(), unique()];
    const has = (name) => arrived.some(({ body }) => String(body) === name);
    await save(a, cron, { cron: EVERY_SECOND, queue });
    await save(a, once, { at: inMs(0), queue, paused: true });
    await until(() => has(cron));
    await b.post(pathOf(cron, '/pause'));
    const [pausedAt, marker] = [Date.now(), unique()];
    await save(a, marker, { at: inMs(2100), queue });
    await until(() => has(marker));
    expect(has(once)).toBe(false);
    const { nextRunAt } = (await b.post(pathOf(cron, '/resume'))).body;
    await b.post(pathOf(once, '/resume'));
    await until(() => has(once));
    for (const action of ['/pause', '/resume']) await a.post(pathOf(once, action));
    const repeatedAt = Date.now();
    await until(() => tickOf(arrived.at(-1)) > repeatedAt);
    const runs = await runsOf(a, cron)();
    await a.delete(pathOf(cron));
    expect(runs.filter((run) => tickOf(run) > pausedAt && run.dueAt < nextRunAt)).toEqual([]);
    expect(arrived.filter(({ body }) => String(body) === once)).toHaveLength(1);
  });

  it('lets only one of several PUTs with If-None-Match create a schedule', async () => {
    const [queue, name] = [await world.queue(), unique()];
    const create = (n) =>
      replicas[kind][n % 2].put(
        pathOf(name),
        { at: IN_A_DECADE, queue, message: { body: n } },
        { 'if-none-match': '*' },
      );
    const answers = (await Promise.all(range(6).map(create))).map(verdict);
    expect(answers.toSorted()).toEqual(['200', ...range(5).map(() => '412 schedule-exists')]);
    expect((await replicas[kind][0].get(pathOf(name))).body.message).toEqual({ body: answers.indexOf('200') });
    await replicas[kind][0].delete(pathOf(name));
  });

  it('reports correctly whether a cancel that races the due time stopped the message', async () => {
    const [[a, b], { queue, arrived }] = [replicas[kind], await target()];
    const answers = await inParallel(range(120), 6, async (n) => {
      const name = unique('race');
      await save(a, name, { at: inMs(n % 3 === 0 ? 60_000 : n % 40), queue });
      if (n % 3 === 1) await until(() => arrived.some(({ body }) => String(body) === name) || n % 2);
      return (await b.delete(pathOf(name))).body;
    });
    await save(a, unique(), { at: inMs(300), queue, message: { body: 'end' } });
    await until(() => arrived.some(({ body }) => String(body) === 'end'));
    const late = answers.filter(({ cancelled }) => !cancelled).map(({ name }) => name);
    await expect.poll(() => arrived.map(({ body }) => String(body)).sort()).toEqual([...late, 'end'].sort());
    expect([late.length >= 20, late.length <= 80]).toEqual([true, true]);
  });

  it('runs a schedule on demand without changing its next run, and pages its run history', async () => {
    const [[a, b], { queue, arrived }, name] = [replicas[kind], await target(), unique()];
    await save(a, name, { at: IN_A_DECADE, queue });
    const runs = [];
    for (const gateway of [a, a, a]) runs.unshift((await gateway.post(pathOf(name, '/run'))).body);
    await expect
      .poll(() => arrived.map(({ messageId }) => messageId).reverse())
      .toEqual(runs.map(({ messageId }) => messageId));
    await expect.poll(runsOf(b, name)).toEqual(runs);
    const first = (await b.get(pathOf(name, '/runs?limit=2'))).body;
    expect((await b.get(pathOf(name, `/runs?limit=2&cursor=${first.next}`))).body).toEqual({ items: runs.slice(2) });
    expect((await b.get(pathOf(name))).body).toMatchObject({ nextRunAt: IN_A_DECADE, lastRun: runs[0] });
    expect((await b.delete(pathOf(name))).body.cancelled).toBe(false);
  });

  it('does not let a missing or full target block other schedules, and retries the full target', async () => {
    const [[a], { queue, arrived }] = [replicas[kind], await target()];
    const [missing, full] = [
      await world.queue(),
      await world.queue({ 'x-max-length': 1, 'x-overflow': 'reject-publish' }),
    ];
    await world.amqp.send(full, 'in the way');
    for (const name of [missing, full]) await save(a, name, { at: inMs(-60_000), queue: name, paused: true });
    await world.amqp.deleteQueue(missing);
    await save(a, full, { at: (await a.get(pathOf(full))).body.at, queue: full });
    await save(a, unique(), { at: inMs(0), queue });
    await until(() => arrived.length > 0);
    await expect.poll(async () => (await a.get(pathOf(full))).body.detail).toMatch(/full|refuse|reject/i);
    await expect.poll(() => a.metric('hopgate_schedules_overdue')).toBe(1);
    expect(verdict(await a.post(pathOf(missing, '/run')))).toBe('404 queue-not-found no');
    await expect.poll(runsOf(a, missing)).toMatchObject([{ status: 'unroutable' }]);
    expect((await a.delete(pathOf(missing))).body.cancelled).toBe(true);

    await save(a, 'unbound', { at: inMs(0), exchange: await world.exchange() });
    await expect.poll(runsOf(a, 'unbound')).toMatchObject([{ status: 'unroutable', finishedAt: expect.any(String) }]);
    expect(await world.amqp.with((channel) => channel.basicGet({ queue: full, noAck: true }))).toBeDefined();
    await expect.poll(runsOf(a, full)).toMatchObject([{ status: 'published' }]);
    expect(await world.amqp.bodies(full)).toEqual([full]);
  });

  it('lists schedules by prefix, in pages, and only those that the caller may read', async () => {
    const [[a, b], queue] = [replicas[kind], await world.queue()];
    const names = [...range(7).map((n) => `list-${n}`), 'list-é', 'list-😀'];
    for (const name of [...names, 'list_', 'lisu']) await save(a, name, { at: IN_A_DECADE, queue });
    const all = async (client, query) => {
      const { items, next } = (await client.get(`/v1/schedules?limit=3&${query}`)).body;
      return [
        ...items.map(({ name }) => name),
        ...(next ? await all(client, `${query.replace(/&.*/, '')}&cursor=${next}`) : []),
      ];
    };
    expect(await all(b, 'prefix=list-')).toEqual(kind === 'PGlite' ? names : names.toSpliced(6, 0, 'list-5x'));
    expect(await all(b, 'prefix=list_')).toEqual(['list_']);
    const { token } = (await a.post('/v1/tokens', { scopes: ['read:schedule/list-6', 'read:schedule/lisu*'] })).body;
    expect(await all(b.as(token), 'prefix=')).toEqual(['list-6', 'lisu']);
    expect(verdict(await b.get('/v1/schedules?cursor=AAAA'))).toBe('400 invalid-request');
  });
});

it('keeps the PGlite data after a kill, and does not let two processes open it at once', async () => {
  const [killed] = replicas.PGlite;
  const second = await world.start(SECRETS, embedded);
  expect(verdict(await second.get(pathOf('lisu')))).toBe('503 database-unavailable');
  expect(second.run.output).toContain('Replicas need a DATABASE_URL');
  await second.kill();
  await killed.kill();
  // The killed process's id now belongs to another process.
  const [lock, pidFile] = ['database.lock', 'database.pid'].map((name) => join(embedded.cwd, '.hopgate', name));
  const [claim] = readdirSync(lock).filter((name) => name.startsWith(`${killed.pid}-`));
  writeFileSync(pidFile, String(process.pid));
  renameSync(join(lock, claim), join(lock, claim.replace(/^\d+/, process.pid)));
  const heir = await world.start(SECRETS, embedded);
  await expect.poll(async () => (await heir.get(pathOf('lisu'))).body.at).toBe(IN_A_DECADE);
  expect(await heir.stop()).toBe(0);
});

it.each([
  [{}, 'cron or at must be set'],
  [{ cron: EVERY_SECOND, at: IN_A_DECADE }, 'and not both'],
  [{ cron: '61 * * * *' }, 'cron must have five fields'],
  [{ cron: '0 0 30 2 *' }, 'never comes due'],
  [{ cron: EVERY_SECOND, timezone: 'Berlin' }, 'IANA'],
  [{ at: '2030-01-01 12:00' }, 'at must be an RFC 3339 time'],
  [{ at: IN_A_DECADE, timezone: 'UTC' }, 'timezone is for cron'],
  [{ cron: EVERY_SECOND, displayTimezone: 'UTC' }, 'displayTimezone is for'],
  [{ at: IN_A_DECADE, exchange: 'amq.topic' }, 'exchange or queue must be set'],
  [{ at: IN_A_DECADE, message: { body: 1, messageId: 'a' } }, 'message.messageId cannot be set'],
  [{ at: IN_A_DECADE, message: { body: '*', encoding: 'base64' } }, 'message.body is not valid base64'],
  [{ at: IN_A_DECADE, message: { body: 1, delayMs: 1 } }, 'message.delayMs cannot be set'],
  [{ at: IN_A_DECADE, queue: 'hopgate.delay.v1.due' }, 'is reserved: only the gateway may use'],
  [{ at: IN_A_DECADE }, "no queue 'absent'"],
  [{ at: IN_A_DECADE, name: 'a\0b' }, 'control character'],
  [{ at: IN_A_DECADE, name: 'é'.repeat(101) }, '200 bytes'],
])('refuses the schedule %j, and stores nothing', async ({ name = 'bad', ...fields }, cause) => {
  const [gateway] = replicas.PostgreSQL;
  expect((await save(gateway, name, { queue: 'absent', ...fields })).body.detail).toContain(cause);
  expect((await gateway.get(pathOf('bad'))).status).toBe(404);
});

it('requires configure to change a schedule, read or monitor to view it, and write on its target', async () => {
  const [[gateway], queue] = [replicas.PostgreSQL, await world.queue()];
  const tryAll = async (...scopes) => {
    const client = gateway.as((await gateway.post('/v1/tokens', { scopes })).body.token);
    await save(gateway, 'shop.a', { at: IN_A_DECADE, queue });
    const answers = [
      await save(client, 'shop.a', { at: IN_A_DECADE, queue }),
      await client.post(pathOf('shop.a', '/run')),
    ];
    for (const rest of ['', '/runs']) answers.push(await client.get(pathOf('shop.a', rest)));
    return [...answers, await client.delete(pathOf('shop.a'))].map(({ status }) => status);
  };
  expect(await tryAll('configure:schedule/shop.*')).toEqual([403, 403, 403, 403, 200]);
  expect(await tryAll('configure:schedule/shop.*', `write:queue/${queue}`)).toEqual([200, 200, 403, 403, 200]);
  expect(await tryAll('configure:schedule/other', `write:queue/${queue}`, 'monitor')).toEqual([
    403, 403, 200, 200, 403,
  ]);
  expect(await tryAll('read:schedule/shop.a')).toEqual([403, 403, 200, 200, 403]);
  expect(await world.amqp.depth(queue)).toBe(1);
});

it('shows and runs a schedule from the config file, but hides its message and refuses changes', async () => {
  const [gateway] = replicas.PostgreSQL;
  await world.amqp.queue('yearly');
  const changes = [
    await save(gateway, 'list-5x', { at: IN_A_DECADE, queue: 'yearly' }),
    await gateway.delete(pathOf('list-5x')),
  ];
  expect(changes.map(verdict)).toEqual(Array(2).fill('409 schedule-read-only'));
  const run = (await gateway.post(pathOf('list-5x', '/run'))).body;
  await expect
    .poll(async () => (await gateway.get(pathOf('list-5x'))).body)
    .toMatchObject({ source: 'config', lastRun: run });
  expect((await gateway.get(pathOf('list-5x'))).text).not.toContain('hunter2');
  expect(await world.amqp.bodies('yearly')).toEqual(['hunter2']);
});

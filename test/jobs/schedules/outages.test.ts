import { expect, it } from 'vitest';
import { stringify } from 'yaml';
import { runToEnd } from '../../support/gateway.js';
import { DATABASE_PASSWORD, Postgres, query } from '../../support/postgres.js';
import { EVERY_SECOND, IN_A_DECADE, inMs, pathOf, runsOf, save, tickOf } from '../../support/schedules.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const configOf = (...schedules) => scratchFile('config.yaml', stringify({ schedules }));
const from = (arrived, name) => arrived.filter(({ messageId }) => messageId.startsWith(`${name}@`));

it('migrates once when replicas start together, and refuses a newer schema', async () => {
  const DATABASE_URL = await world.database();
  const replicas = await Promise.all(range(3).map(() => world.start({ DATABASE_URL })));
  for (const gateway of replicas) expect((await gateway.get('/v1/schedules')).body).toEqual({ items: [] });
  expect(replicas.flatMap(({ logs }) => logs.flatMap(({ migrations = [] }) => migrations))).toEqual([
    '0001-schedules',
    '0002-idempotency',
    '0003-schedule-owners',
    '0004-queue-controls',
  ]);
  await query(DATABASE_URL, "insert into hopgate_migrations values ('9999-future', '2099-01-01')");
  // The gateway starts without waiting for a database that is slow to respond, so this can take several tries.
  await expect
    .poll(() => runToEnd({ DATABASE_URL }))
    .toEqual({
      code: 1,
      output: expect.stringMatching(/^hopgate: The database has a newer schema \("9999-future"\).*\n$/),
    });
});

it('names DATABASE_URL in the error when no database is configured', async () => {
  const gateway = await world.start({
    CONFIG_FILE: configOf({ name: 'a', cron: '0 3 1 1 *', queue: 'a', message: { body: 1 } }),
  });
  const answers = [await save(gateway, 'b', { at: IN_A_DECADE, queue: 'a' }), await gateway.get(pathOf('a', '/runs'))];
  for (const { body } of answers)
    expect(body).toMatchObject({ code: 'not-configured', detail: expect.stringContaining('DATABASE_URL') });
  expect([(await gateway.get(pathOf('a'))).status, await gateway.metric('hopgate_database_connected')]).toEqual([
    200,
    undefined,
  ]);
});

it('fails only the calls that need the database while it is down, and loses nothing when it crashes', async () => {
  const postgres = await Postgres.start();
  world.later(() => postgres.remove());
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const env = {
    DATABASE_URL: postgres.url,
    CONFIG_FILE: configOf({ name: 'beat', cron: EVERY_SECOND, queue, message: { body: 1 } }),
  };
  const first = await world.start(env);
  const at = inMs(1500);
  await save(first, 'once', { at, queue });
  await postgres.kill();
  const downAt = Date.now();
  await first.stop();

  const gateway = await world.start(env);
  const answers = [
    await save(gateway, 'new', { at, queue }),
    await gateway.get('/v1/schedules'),
    await gateway.publish(queue, { body: 1 }, { 'idempotency-key': 'a' }),
    await gateway.publish(queue, { body: 1, messageId: 'plain' }),
  ];
  expect(answers.map(verdict)).toEqual([
    ...Array(2).fill('503 database-unavailable'),
    '503 database-unavailable no',
    '200',
  ]);
  const startedAt = Date.now();
  const during = await until(() => from(arrived, 'beat').find((message) => tickOf(message) > startedAt));
  expect([await gateway.metric('hopgate_database_connected'), tickOf(during) > downAt]).toEqual([0, true]);

  await postgres.start();
  await expect.poll(runsOf(gateway, 'once')).toMatchObject([{ status: 'published' }]);
  await expect
    .poll(runsOf(gateway, 'beat'))
    .toContainEqual(expect.objectContaining({ messageId: during.messageId, status: 'published' }));
  expect(new Set(from(arrived, 'once').map(({ messageId }) => messageId))).toEqual(new Set([`once@${at}`]));
  expect(gateway.run.output + answers.map(({ text }) => text)).not.toContain(DATABASE_PASSWORD);
});

it('resends the unconfirmed run of a killed replica with the same id, and does not report it as cancelled', async () => {
  const [DATABASE_URL, queue] = [await world.database(), await world.queue()];
  const arrived = await world.amqp.collect(queue);
  const doomed = await world.startBehindProxy({ DATABASE_URL, CONFIRM_TIMEOUT_MS: 60_000 });
  const at = inMs(-1000);
  await doomed.publish(queue, { body: 'opens the channel', messageId: 'first' });
  doomed.proxy.holdConfirms();
  for (const name of ['kept', 'cancelled', 'moved']) await save(doomed, name, { at, queue });
  await until(() => arrived.length === 4);
  await save(doomed, 'moved', { at: IN_A_DECADE, queue });
  expect((await doomed.delete(pathOf('moved'))).body.cancelled).toBe(false);
  await doomed.kill();

  const heir = await world.startBehindProxy({ DATABASE_URL });
  expect((await heir.delete(pathOf('cancelled'))).body.cancelled).toBe(false);
  await until(() => arrived.length === 6);
  expect(
    arrived
      .slice(1)
      .map(({ messageId }) => messageId)
      .sort(),
  ).toEqual(['cancelled', 'cancelled', 'kept', 'kept', 'moved'].map((name) => `${name}@${at}`));
  await expect.poll(runsOf(heir, 'kept')).toMatchObject([{ status: 'published' }]);

  for (const name of ['late', 'dropped']) await save(heir, name, { at: IN_A_DECADE, queue });
  heir.proxy.refusing = true;
  heir.proxy.cut();
  await expect.poll(() => heir.isReady()).toBe(false);
  await query(DATABASE_URL, 'update hopgate_schedules set due_at = $1, try_at = $1 where due_at > now()', [
    inMs(-60_000),
  ]);
  await expect.poll(() => heir.metric('hopgate_schedules_overdue')).toBe(2);
  expect((await heir.get(pathOf('late'))).body.detail).toBe('The broker cannot be reached.');
  expect((await heir.delete(pathOf('dropped'))).body.cancelled).toBe(true);
  heir.proxy.refusing = false;
  await expect.poll(runsOf(heir, 'late')).toMatchObject([{ status: 'published' }]);
  await expect.poll(() => arrived.slice(6).map(({ body }) => String(body))).toEqual(['late']);
});

it('catches up the latest tick after an outage, or none, for both stored and config file schedules', async () => {
  const [DATABASE_URL, queue] = [await world.database(), await world.queue()];
  const arrived = await world.amqp.collect(queue);
  // The cron's hour is half a day from now, so that no tick is due during the test.
  const hour = (new Date().getUTCHours() + 12) % 24;
  const daily = (catchUp) => ({ cron: `0 ${hour} * * *`, queue, catchUp, message: { body: 1 } });
  const env = {
    DATABASE_URL,
    CONFIG_FILE: configOf(...['latest', 'none'].map((mode) => ({ name: `file-${mode}`, ...daily(mode) }))),
  };
  const first = await world.start(env);
  for (const mode of ['latest', 'none']) await save(first, `api-${mode}`, daily(mode));
  await expect.poll(() => query(DATABASE_URL, 'select from hopgate_file_schedules')).toHaveLength(2);
  await first.stop();
  await query(
    DATABASE_URL,
    `
    update hopgate_schedules set due_at = due_at - interval '72 hours', try_at = try_at - interval '72 hours';
    update hopgate_file_schedules set covered_until = covered_until - interval '72 hours'`,
  );

  const replicas = await Promise.all(range(2).map(() => world.start(env)));
  const statuses = (name) => async () => (await runsOf(replicas[1], name)()).map(({ status }) => status);
  for (const source of ['api', 'file']) {
    await expect.poll(statuses(`${source}-latest`)).toEqual(['published', 'missed', 'missed']);
    await expect.poll(statuses(`${source}-none`)).toEqual(['missed', 'missed', 'missed']);
  }
  const newest = new Date(
    Date.parse((await replicas[0].get(pathOf('api-none'))).body.nextRunAt) - 86_400_000,
  ).toISOString();
  await expect
    .poll(() => arrived.map(({ messageId }) => messageId).sort())
    .toEqual([`api-latest@${newest}`, `file-latest@${newest}`]);

  // Simulate replicas that stopped before they wrote covered_until for the last tick.
  await Promise.all(replicas.map((replica) => replica.stop()));
  const marks = () => query(DATABASE_URL, 'select from hopgate_file_schedules where covered_until >= $1', [newest]);
  await query(DATABASE_URL, "update hopgate_file_schedules set covered_until = covered_until - interval '20 hours'");
  await query(DATABASE_URL, "update hopgate_schedules set name = 'file-none' where name = 'api-none'");
  const last = await world.start(env);
  await expect.poll(marks).toHaveLength(2);
  const cancels = [await last.delete(pathOf('file-none')), await last.delete(pathOf('file-none'))];
  expect(cancels.map(verdict)).toEqual(['200', '409 schedule-read-only']);
  await last.publish(queue, { body: 'the end' });
  await expect.poll(() => arrived.slice(2).map(({ body }) => String(body))).toEqual(['the end']);
});

it('does not fire a tick twice when another replica’s offer of that tick stays queued during a restart', async () => {
  const [DATABASE_URL, queue] = [await world.database(), await world.queue()];
  const arrived = await world.amqp.collect(queue);
  const cron = `0 ${(new Date().getUTCHours() + 12) % 24} * * *`;
  const env = { DATABASE_URL, CONFIG_FILE: configOf({ name: 'twice', cron, queue, message: { body: 1 } }) };
  const [routingKey, fired, owed] = ['hopgate.schedule.v1.twice', Date.now() - 2000, Date.now() - 1000];
  const offer = (tick) =>
    world.amqp.publish({ routingKey, headers: { 'x-hopgate-tick': tick, 'x-hopgate-catch-up': true } }, '');

  const first = await world.start(env);
  await expect.poll(() => world.amqp.consumers(routingKey)).toBe(1);
  await offer(fired);
  await expect.poll(runsOf(first, 'twice')).toMatchObject([{ status: 'published' }]);
  await first.stop();

  for (const tick of [fired, owed]) await offer(tick);
  await world.start(env);
  await until(() => arrived.map(tickOf).includes(owed));
  expect(arrived.map(tickOf)).toEqual([fired, owed]);
});

it('still runs a cron schedule when every claim takes longer than the interval between ticks', async () => {
  const [DATABASE_URL, queue] = [await world.database(), await world.queue()];
  const gateway = await world.start({ DATABASE_URL });
  await save(gateway, 'starved', { at: IN_A_DECADE, queue });
  await query(
    DATABASE_URL,
    `create function slow() returns trigger language plpgsql as 'begin perform pg_sleep(1.1); return new; end';
    create trigger slow before update on hopgate_schedules for each row when (new.claim is null) execute function slow()`,
  );
  await save(gateway, 'starved', { cron: EVERY_SECOND, queue });
  await expect.poll(() => world.amqp.depth(queue)).toBeGreaterThan(1);
});

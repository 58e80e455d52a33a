import { expect, it } from 'vitest';
import { query } from '../../support/postgres.js';
import { startReloading } from '../../support/reloading.js';
import { EVERY_SECOND, runsOf, tickOf } from '../../support/schedules.js';
import { scratchFile } from '../../support/scratch.js';
import { range, until } from '../../support/until.js';
import { bodiesOf, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });
const YEARLY = '0 3 1 1 *';

/**
 * Expects the ticks to be one second apart. A tick may repeat only if a replica is killed, or stalls for so long that
 * the broker passes its work to another replica.
 */
function expectEverySecond(ticks, replicas, killed = 0) {
  const distinct = [...new Set(ticks)];
  expect(distinct).toEqual(range(distinct.length).map((n) => distinct[0] + 1000 * n));
  const stalls = replicas.flatMap(({ logs }) => logs.filter(({ msg }) => msg === 'Connection to the broker lost'));
  expect(ticks.length - distinct.length).toBeLessThanOrEqual(stalls.length + killed);
}

it('fires each tick on one replica, and misses none when that replica is killed or frozen', async () => {
  const { exchange, queue } = await world.route();
  const config = `schedules:\n  - {name: pulse, cron: "* * * * * *", exchange: ${exchange}, message: {routingKey: tick, body: {n: 1}}}`;
  const all = await Promise.all(range(3).map(() => world.start({ CONFIG_FILE: scratchFile('config.yaml', config) })));
  const arrived = await world.amqp.collect(queue);
  const ticks = () => arrived.map(tickOf);
  const moreTicks = (count, after = Date.now()) => until(() => ticks().at(-1) > after + 1000 * (count - 1));
  const fired = (gateway) => gateway.metric('hopgate_schedule_ticks_total{schedule="pulse",outcome="confirmed"}');

  await moreTicks(3);
  expectEverySecond(ticks(), all);
  expect(arrived[0]).toMatchObject({ routingKey: 'tick', body: { n: 1 }, timestamp: ticks()[0] / 1000 });
  for (const gateway of all) {
    const [state] = (await gateway.get('/v1/schedules')).body.items;
    expect(state).toMatchObject({ name: 'pulse', timezone: 'UTC', lastResult: { outcome: 'confirmed' } });
    expect(state.nextRunAt > state.lastResult.tick).toBe(true);
  }

  let replicas = all;
  for (const signal of ['SIGKILL', 'SIGSTOP']) {
    const leader = await until(async () => {
      const before = await Promise.all(replicas.map(fired));
      await moreTicks(2);
      const after = await Promise.all(replicas.map(fired));
      const firing = replicas.filter((_, n) => after[n] > before[n]);
      return firing.length === 1 && firing[0];
    });
    leader.run.child.kill(signal);
    replicas = replicas.filter((replica) => replica !== leader);
  }
  await moreTicks(2);
  expectEverySecond(ticks(), all, 2);
});

it('skips no tick when the config file changes a message, and stops old ticks on a new cron or removal', async () => {
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const entry = (name, body, cron = EVERY_SECOND) => ({ name, cron, queue, message: { body } });
  const ticksOf = (name) => arrived.filter(({ messageId }) => messageId.startsWith(`${name}@`)).map(tickOf);
  const env = { DATABASE_URL: await world.database() };
  const { gateway, change } = await startReloading(world, { schedules: [entry('woken', 0, YEARLY)] }, env);

  const retimedAt = Date.now();
  await change({ schedules: [entry('woken', 0), entry('slowed', 1), entry('removed', 2)] });
  await until(() => ['woken', 'slowed', 'removed'].every((name) => ticksOf(name).length > 0));
  await change({ schedules: [entry('woken', 3), entry('slowed', 1, YEARLY)] });
  const changedAt = Date.now();
  await until(() => ticksOf('woken').at(-1) > changedAt + 2000);

  const woken = ticksOf('woken');
  expectEverySecond(woken, [gateway]);
  expect([woken[0] > retimedAt, arrived.at(-1).body]).toEqual([true, 3]);
  expect([...ticksOf('slowed'), ...ticksOf('removed')].filter((tick) => tick > changedAt)).toEqual([]);
  expect((await runsOf(gateway, 'woken')()).filter(({ status }) => status !== 'published')).toEqual([]);
  expect(verdict(await gateway.get('/v1/schedules/removed'))).toBe('404 schedule-not-found');
  expect((await gateway.get('/metrics')).text).not.toContain('schedule="removed"');
});

it('never sends one version’s message at another version’s times while replicas have different files', async () => {
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const file = (cron, body) => ({ schedules: [{ name: 'edited', cron, queue, message: { body } }] });
  const { gateway: firing, change } = await startReloading(world, file(EVERY_SECOND, 1));
  await until(() => arrived.length > 0);
  await startReloading(world, file(EVERY_SECOND, 1));
  await change(file(YEARLY, 2));
  const changedAt = Date.now();
  await until(() => Date.now() > changedAt + 2000);
  await expect.poll(() => world.amqp.depth('hopgate.schedule.v1.edited')).toBe(0);
  await firing.stop();
  const stoppedAt = Date.now();
  await until(() => tickOf(arrived.at(-1)) > stoppedAt, 'a replica with the old file to take over');
  expect(new Set(bodiesOf(arrived))).toEqual(new Set([1]));
});

it('does not treat the time during which a schedule was absent from the config file as an outage', async () => {
  const [DATABASE_URL, queue] = [await world.database(), await world.queue()];
  // The cron's hour is half a day from now, so that no tick is due during the test.
  const cron = `0 ${(new Date().getUTCHours() + 12) % 24} * * *`;
  const file = { schedules: [{ name: 'daily', cron, queue, message: { body: 1 } }] };
  const marks = () => query(DATABASE_URL, 'select * from hopgate_file_schedules');
  const { gateway, change } = await startReloading(world, file, { DATABASE_URL });
  const [{ vhost, name, timing }] = await until(async () => (await marks()).length > 0 && marks());
  await change({ schedules: [] });
  await expect.poll(marks).toEqual([]);

  // Simulate a removal three days ago, at which the database was unavailable and the row was left behind.
  const stale = "insert into hopgate_file_schedules values ($1, $2, $3, now() - interval '72 hours')";
  await query(DATABASE_URL, stale, [vhost, name, timing]);
  const putBackAt = Date.now();
  await change(file);
  await expect.poll(async () => (await marks())[0].covered_until.getTime()).toBeGreaterThanOrEqual(putBackAt);
  expect([await runsOf(gateway, 'daily')(), await world.amqp.depth(queue)]).toEqual([[], 0]);
});

it('ignores a future tick from a replica with a fast clock, and keeps firing the ticks that are due', async () => {
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const file = { schedules: [{ name: 'steady', cron: EVERY_SECOND, queue, message: { body: 1 } }] };
  const { gateway } = await startReloading(world, file);
  await until(() => arrived.length > 0);

  const early = tickOf(arrived[0]) + 3_600_000;
  await world.amqp.publish({ routingKey: 'hopgate.schedule.v1.steady', headers: { 'x-hopgate-tick': early } }, '');
  await until(() => gateway.logs.some(({ msg }) => msg.includes('clocks of the replicas differ')));
  const before = arrived.length;
  await until(() => arrived.length > before + 1);
  expectEverySecond(arrived.map(tickOf), [gateway]);
});

it('retries a tick that a full queue has refused', async () => {
  const queue = await world.queue({ 'x-max-length': 1, 'x-overflow': 'reject-publish' });
  const file = { schedules: [{ name: 'refused', cron: EVERY_SECOND, queue, message: { body: 1 } }] };
  const { gateway } = await startReloading(world, file);
  await until(() => gateway.metric('hopgate_published_total{exchange="amq.default",outcome="broker-rejected"}'));

  const arrived = await world.amqp.collect(queue);
  await until(() => arrived.length > 3);
  expectEverySecond(arrived.map(tickOf), [gateway]);
});

it('holds the next tick if it is offered a little early, so that it survives the loss of the active replica', async () => {
  const queue = await world.queue();
  const arrived = await world.amqp.collect(queue);
  const file = { schedules: [{ name: 'held', cron: YEARLY, queue, message: { body: 1 } }] };
  const tickQueue = 'hopgate.schedule.v1.held';
  const { gateway: active } = await startReloading(world, file);
  await until(() => world.amqp.consumers(tickQueue).catch(() => 0));
  await startReloading(world, file);

  // Neither replica offers this tick itself.
  const tick = Date.now() + 10_000;
  await world.amqp.publish({ routingKey: tickQueue, headers: { 'x-hopgate-tick': tick } }, '');
  await until(() => arrived.length > 0 || active.logs.some(({ msg }) => msg.includes('clocks of the replicas differ')));
  await active.kill();
  const { at } = await until(() => arrived[0]);
  expect([tickOf(arrived[0]), at >= tick - 1000]).toEqual([tick, true]);
});

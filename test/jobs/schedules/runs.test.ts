import { beforeAll, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { query } from '../../support/postgres.js';
import { IN_A_DECADE, inMs, pathOf, runsOf, save } from '../../support/schedules.js';
import { scratchFile } from '../../support/scratch.js';
import { serve } from '../../support/serve.js';
import { range } from '../../support/until.js';
import { unique, useWorld } from '../../support/world.js';

const world = useWorld({ env: false });
const statuses = [500, 200];
let a, b, DATABASE_URL;

beforeAll(async () => {
  const url = await serve(world, (_, response) => response.writeHead(statuses.shift()).end());
  const secret = btoa('sixteen bytes or more');
  const webhooks = [{ name: 'hook', queue: await world.amqp.queue('hooked'), url, secret, retryDelaysMs: [0] }];
  DATABASE_URL = await world.database();
  const CONFIG_FILE = scratchFile('config.yaml', stringify({ webhooks }));
  [a, b] = await Promise.all([world.start({ DATABASE_URL }), world.start({ DATABASE_URL, CONFIG_FILE })]);
});

/** Saves a one-off schedule that is due now. Returns a function that waits until its only run has a given status. */
async function due(queue) {
  const name = unique();
  await save(a, name, { at: inMs(0), queue });
  const reaches = async (status, attempts, more = {}) => {
    await expect.poll(runsOf(a, name)).toMatchObject([{ status, attempts, publishedAt: expect.any(String), ...more }]);
    expect('finishedAt' in (await runsOf(b, name)())[0]).toBe(status === 'completed' || status === 'failed');
  };
  return reaches;
}

it('tracks a run through a retry, the dead queue and a redrive, on any replica', async () => {
  const queue = await world.queue();
  const reaches = await due(queue);
  await reaches('published', 0);
  const first = await b.pull(queue);
  expect(first[0].headers).toEqual({});
  await reaches('running', 1);
  await a.settle('retry', queue, first, { delayMs: 100, reason: 'Busy\0' });
  await reaches('retrying', 1, { detail: 'Busy\ufffd' });
  await b.settle('retry', queue, await a.pull(queue), { maxAttempts: 2, reason: 'Broken' });
  await reaches('failed', 2, { detail: 'Broken' });

  await a.settle('nack', `${queue}.dead`, await a.pull(`${queue}.dead`));
  await expect.poll(() => world.amqp.depth(`${queue}.dead`)).toBe(1);
  await b.post(`/v1/queues/${queue}/redrive`, { reason: 'Broken' });
  await reaches('retrying', 2, { detail: 'Redriven' });
  await a.pull(queue, { ack: (await b.pull(queue)).map(({ receipt }) => receipt), waitMs: 0 });
  await reaches('completed', 3);
  expect(await a.metric('hopgate_schedule_runs_total{outcome="failed"}')).toBe(1);
});

it('tracks a run through an expired lease and a reject, but not into a dead-letter queue', async () => {
  const deadLetters = await world.queue();
  const queue = await world.queue({ 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': deadLetters });
  const reaches = await due(queue);
  await a.pull(queue, { leaseMs: 100 });
  await reaches('retrying', 1);
  await b.settle('reject', queue, await b.pull(queue));
  await b.pull(deadLetters, { autoAck: true });
  // This second run is recorded after any update that the previous pull could have caused.
  const reachesToo = await due(queue);
  await b.pull(queue, { autoAck: true });
  await reachesToo('completed', 1);
  await reaches('failed', 2, { detail: 'Rejected' });
});

it('tracks a run that is delivered by queue events, or by a webhook that fails once', async () => {
  const queue = await world.queue();
  await b.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  await (
    await due(queue)
  )('completed', 1);
  await (
    await due('hooked')
  )('completed', 2);
});

it('settles a message while database writes are blocked, and records the run afterwards', async () => {
  const queue = await world.queue();
  const reaches = await due(queue);
  await reaches('published', 0);
  const lock = query(DATABASE_URL, 'begin; lock table hopgate_runs; select pg_sleep(600)').catch(() => {});
  const sleeping = "from pg_stat_activity where wait_event = 'PgSleep' and datname = current_database()";
  const unlock = () => query(DATABASE_URL, `select pg_terminate_backend(pid) ${sleeping}`).then(() => lock);
  world.later(unlock);
  await expect.poll(() => query(DATABASE_URL, `select 1 ${sleeping}`)).toHaveLength(1);
  expect(await b.settle('ack', queue, await b.pull(queue))).toMatchObject([{ status: 200 }]);
  await unlock();
  await reaches('completed', 1);
});

it('limits the run history and finished one-off schedules by count and age, and keeps pending schedules', async () => {
  const url = await world.database();
  const gateway = await world.start({ DATABASE_URL: url, MAX_RUNS_PER_SCHEDULE: 3, MAX_FINISHED_SCHEDULES: 2 });
  const queue = await world.queue();
  await save(gateway, 'waiting', { at: IN_A_DECADE, queue });
  const runs = [];
  for (const n of range(5)) {
    runs.unshift((await gateway.post(pathOf('waiting', '/run'))).body);
    await save(gateway, `done-${n}`, { at: inMs(0), queue });
    await expect.poll(() => world.amqp.depth(queue)).toBe(2 * n + 2);
  }
  const names = async () => (await gateway.get('/v1/schedules')).body.items.map(({ name }) => name);
  await expect.poll(names).toEqual(['done-3', 'done-4', 'waiting']);
  await expect.poll(runsOf(gateway, 'waiting')).toEqual(runs.slice(0, 3));
  expect(await query(url, 'select count(*)::int from hopgate_runs')).toEqual([{ count: 5 }]);

  const back = (table, column) => query(url, `update ${table} set ${column} = ${column} - interval '31 days'`);
  await Promise.all([back('hopgate_runs', 'changed_at'), back('hopgate_schedules', 'finished_at')]);
  await expect.poll(names).toEqual(['waiting']);
  await expect.poll(runsOf(gateway, 'waiting')).toEqual([]);
});

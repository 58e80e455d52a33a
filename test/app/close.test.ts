import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { stringify } from 'yaml';
import { startRedis } from '../support/redis.js';
import { EVERY_SECOND, save } from '../support/schedules.js';
import { ROOT, scratchFile } from '../support/scratch.js';
import { range, until } from '../support/until.js';
import { statuses, STREAM, useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const command = [process.execPath, join(ROOT, 'test/app/list-timers.js')];

async function expectCleanClose(gateway) {
  void gateway.stop();
  await until(() => gateway.run.code !== undefined, 'the process to end by itself');
  const { before, left } = gateway.logs.find(({ msg }) => msg === 'Closed');
  expect(before).toBeGreaterThan(5);
  expect([gateway.run.code, left]).toEqual([0, []]);
}

it('leaves no timer, loop, thread or socket after closing with every feature in use and work unfinished', async () => {
  const { amqp, start } = await world.ownVhost();
  const redis = await startRedis();
  world.later(redis.stop);
  const silentTarget = createServer();
  await once(silentTarget.listen(0, '127.0.0.1'), 'listening');
  world.later(() => silentTarget.close().closeAllConnections());
  for (const queue of ['jobs', 'hooked', 'ticks', 'checked']) await amqp.queue(queue);
  await amqp.queue('feed', STREAM);
  const url = `http://127.0.0.1:${silentTarget.address().port}/`;
  const config = {
    webhooks: [{ name: 'hook', queue: 'hooked', url, secret: btoa('a secret of some length'), timeoutMs: 300_000 }],
    schedules: [{ name: 'beat', cron: EVERY_SECOND, queue: 'ticks', message: { body: 1 } }],
    schemas: [{ queue: 'checked', schema: { type: 'string', pattern: 'a' } }],
  };
  const settings = {
    CONFIG_FILE: scratchFile('config.yaml', stringify(config)),
    DATABASE_URL: await world.database(),
    REDIS_URL: `redis://127.0.0.1:${redis.port}`,
    MANAGEMENT_URL: world.broker.managementUrl,
    METRICS_PORT: 0,
    SHUTDOWN_GRACE_MS: 1000,
  };
  const gateway = await start(settings, { command });

  const called = once(silentTarget, 'request');
  const answers = [
    await gateway.publish('hooked', { body: 1 }, { 'idempotency-key': 'k' }),
    await gateway.publish('jobs', { body: 1, delayMs: 3_600_000 }),
    await gateway.publish('checked', { body: 'a'.repeat(100_000), encoding: 'json' }),
    await gateway.post('/v1/queues/jobs/publish/batch', { messages: range(500).map((body) => ({ body })) }),
    await gateway.post('/v1/queues/jobs/peek'),
    await gateway.post('/v1/queues/jobs/pull', { leaseMs: 600_000 }),
    await save(gateway, 'stored', { cron: EVERY_SECOND, queue: 'ticks' }),
    await gateway.get('/metrics'),
  ];
  expect(statuses(answers)).toEqual(answers.map(() => 200));
  expect((await gateway.post('/v1/tokens', 'x'.repeat(600_000))).status).toBe(413);
  for (const path of ['queues/jobs', 'streams/feed', 'exchanges/amq.topic'])
    await gateway.subscribe(`/v1/${path}/events`);
  await called;

  await expectCleanClose(gateway);
});

it('leaves no timer, loop, thread or socket after closing while the broker is unreachable', async () => {
  await expectCleanClose(await world.startBehindProxy({}, { command, refusing: true }));
});

import { expect, it } from 'vitest';
import { range, until } from '../../support/until.js';
import { statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false });

it('logs a wrong password or vhost as the cause, and never logs the password', async () => {
  const [password, vhost] = await Promise.all(
    [world.broker.url(world.vhost, { login: 'guest:hunter2' }), world.broker.url('nowhere')].map((AMQP_URL) =>
      world.start({ AMQP_URL, LOG_LEVEL: 'trace' }, { ready: false }),
    ),
  );
  await expect.poll(() => password.run.output).toContain('refused the user name or password');
  await expect.poll(() => vhost.run.output).toContain('The vhost in AMQP_URL does not exist');
  expect(password.run.output + (await password.get('/readyz')).text).not.toContain('hunter2');
});

it('reports a correct result for each message of a batch when the connection is cut', async () => {
  const gateway = await world.startBehindProxy();
  const queue = await world.queue();
  await gateway.publish(queue, { body: { n: -1 } });
  gateway.proxy.cutAfter = 1_000_000;
  const messages = range(1000).map((n) => ({ body: { n, pad: 'x'.repeat(3000) } }));
  const { status, body } = await gateway.post(`/v1/queues/${queue}/publish/batch`, { messages });
  await gateway.ready();
  const stored = new Set((await world.amqp.bodies(queue)).map(({ n }) => n));
  expect(status).toBe(207);
  // The connection is cut in the middle of a sent message. Messages still waiting for the window were never sent.
  const failures = body.results.filter((result) => result.status !== 200);
  expect(failures.map((result) => `${result.code} ${result.published};`).join('')).toMatch(
    /^(broker-unavailable maybe;)+(broker-unavailable no;)*$/,
  );
  expect(stored.has(999)).toBe(false);
  expect(
    body.results.filter((result, n) => (stored.has(n) ? result.published === 'no' : result.status === 200)),
  ).toEqual([]);
});

it('refuses requests immediately while the broker is unavailable, and never sends them later', async () => {
  const gateway = await world.startBehindProxy();
  const queue = await world.queue();
  const poll = gateway.post(`/v1/queues/${queue}/pull`, { waitMs: 60_000 });
  await expect.poll(() => world.amqp.consumers(queue)).toBe(1);
  gateway.proxy.refusing = true;
  gateway.proxy.cut();
  expect(verdict(await poll)).toBe('503 broker-unavailable');
  expect(verdict(await gateway.publish(queue, { body: 'refused' }))).toBe('503 broker-unavailable no');
  expect(verdict(await gateway.put('/v1/queues/any'))).toBe('503 broker-unavailable');
  const events = await gateway.events(`/v1/queues/${queue}/events`);
  expect([events.status, (await events.closedWith()).code, events.retry > 0]).toEqual([
    200,
    'broker-unavailable',
    true,
  ]);
  gateway.proxy.refusing = false;
  await gateway.ready();
  await gateway.publish(queue, { body: 'later' });
  expect(await world.amqp.bodies(queue)).toEqual(['later']);
});

it('detects a silent connection by heartbeat, and does not report an ack on it as successful', async () => {
  const gateway = await world.startBehindProxy({ CONFIRM_TIMEOUT_MS: 1500 });
  const queue = await world.queue();
  const other = await world.queue();
  await until(async () => (await gateway.publish(other, { body: 'opens the channel' })).status === 200);
  await world.amqp.send(queue, 1);
  const leased = await gateway.pull(queue, { leaseMs: 120_000 });
  gateway.proxy.silence();
  const acking = gateway.settle('ack', queue, leased);
  expect(verdict(await gateway.publish(queue, { body: 2 }))).toBe('504 confirm-timeout maybe');
  expect(statuses(await acking)).toEqual([410]);
  await until(() => gateway.logs.filter(({ cause }) => cause === 'Heartbeat timeout').length === 3);
  await gateway.ready();
  expect(await gateway.pull(queue, { waitMs: 60_000 })).toMatchObject([{ body: 1, redelivered: true }]);
  expect(await gateway.metric('hopgate_publishes_in_flight')).toBe(0);
});

it('refuses a publish immediately when the in-flight budget is full', async () => {
  const gateway = await world.startBehindProxy({ MAX_IN_FLIGHT: 3, MAX_IN_FLIGHT_BYTES: 1000 });
  const queue = await world.queue();
  await gateway.publish(queue, { body: 'first' });
  expect(verdict(await gateway.publish(queue, { body: 'x'.repeat(1001) }))).toBe('413 too-large no');
  gateway.proxy.silence();
  const waiting = [gateway.fast(`/v1/queues/${queue}/publish`, { body: 'x'.repeat(900) })];
  const inFlight = async () => /^hopgate_publishes_in_flight (\d+)/m.exec((await gateway.get('/metrics')).text)[1];
  await expect.poll(inFlight).toBe('1');
  expect(verdict(await gateway.publish(queue, { body: 'x'.repeat(200) }))).toBe('429 overloaded no');
  const overCount = await gateway.post(`/v1/queues/${queue}/publish/batch`, {
    messages: range(3).map((body) => ({ body })),
  });
  expect([verdict(overCount), overCount.headers['retry-after']]).toEqual(['429 overloaded no', '1']);
  gateway.proxy.restore();
  expect(statuses(await Promise.all(waiting))).toEqual([200]);
  expect(await world.amqp.depth(queue)).toBe(2);
});

it("refuses headers that exceed the connection's frame size, and keeps the connection open", async () => {
  const gateway = await world.start({ AMQP_URL: `${world.url}?frameMax=8192` });
  const queue = await world.queue();
  expect((await gateway.publish(queue, { body: 1, headers: { a: 'x'.repeat(9000) } })).body.detail).toContain(
    'frame_max is 8192',
  );
  expect((await gateway.publish(queue, { body: 'x'.repeat(20_000), headers: { a: 'x'.repeat(5000) } })).status).toBe(
    200,
  );
});

it('replaces a channel after a nack, because only a new channel recovers after a failover', async () => {
  const { vhost, amqp, start } = await world.ownVhost();
  const gateway = await start();
  await amqp.queue('full', { 'x-max-length': 0, 'x-overflow': 'reject-publish' });
  const sentOnChannels = async () => {
    const channels = await world.broker.api('GET', `vhosts/${vhost}/channels`);
    return channels.map(({ message_stats: stats }) => stats?.publish ?? 0).reduce((sum, count) => sum + count, 0);
  };
  await amqp.queue('roomy');
  await gateway.publish('roomy', { body: 1 });
  await expect.poll(sentOnChannels).toBe(1);
  expect(verdict(await gateway.publish('full', { body: 1 }))).toBe('503 broker-rejected maybe');
  await expect.poll(sentOnChannels).toBe(0);
  expect((await gateway.publish('roomy', { body: 1 })).status).toBe(200);
});

import { readFileSync } from 'node:fs';
import { describe, expect, it } from 'vitest';
import { QUICK_DEAD_LETTER_RETRY } from '../../../dist/cli/local-broker/local-broker.js';
import { range, until } from '../../support/until.js';
import { bodiesOf, statuses, STREAM, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false, ownBroker: { advancedConfig: QUICK_DEAD_LETTER_RETRY } });

it('loses no confirmed message and keeps event streams open when the broker is killed with SIGKILL', async () => {
  const { amqp, broker } = world;
  const gateway = await world.start();
  const { exchange, queue } = await world.route();
  const [stored, later, stream] = [await world.queue(), await world.queue(), await world.queue(STREAM)];
  const shared = await gateway.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  const live = await gateway.subscribe(`/v1/exchanges/${exchange}/events`);
  const reader = await gateway.subscribe(`/v1/streams/${stream}/events`);
  const batch = (name, bodies) =>
    gateway.post(`/v1/queues/${name}/publish/batch`, { messages: bodies.map((body) => ({ body })) });
  await batch(stream, range(50));
  await reader.received(50);
  const delayer = await world.start();
  await delayer.publish(later, { body: 'declares the delay queues', delayMs: 0 });
  expect(await delayer.pull(later, { waitMs: 60_000, autoAck: true })).toHaveLength(1);
  await until(async () => (await world.listed('queues')).includes('hopgate.delay.canary'), 'the last delay queue');
  await broker.saveQueueRegistry();
  const { body: delayed } = await delayer.publish(later, { body: 'delayed', delayMs: 3200 });
  expect((await batch(stored, range(500))).status).toBe(200);
  await Promise.all([broker.kill(), delayer.kill()]);

  const newcomer = await world.start({}, { ready: false });
  expect([(await newcomer.get('/healthz')).status, verdict(await newcomer.get('/readyz'))]).toEqual([
    200,
    '503 broker-unavailable',
  ]);
  expect(await gateway.metric('hopgate_broker_connected')).toBe(0);
  await broker.start();
  await Promise.all([gateway.ready(), newcomer.ready()]);

  await Promise.all([shared, live, reader].map((client) => client.next('ready', 2)));
  await gateway.post(`/v1/exchanges/${exchange}/publish`, { body: 'after' });
  await batch(stream, [50, 51]);
  await Promise.all([shared.received(1), live.received(1), reader.received(52)]);
  expect([shared.names, live.names]).toEqual([
    ['ready', 'ready', 'message'],
    ['ready', 'gap', 'ready', 'message'],
  ]);
  expect([reader.bodies, reader.named('gap')]).toEqual([range(52), []]);
  expect(await amqp.bodies(stored)).toEqual(range(500));
  expect(await newcomer.pull(later, { waitMs: 60_000 })).toMatchObject([
    { body: 'delayed', messageId: delayed.messageId },
  ]);
});

it('delivers a delayed message whose next exchange was briefly missing, with the documented retry', async () => {
  expect(readFileSync('docs/reference/rabbitmq.md', 'utf8')).toContain(QUICK_DEAD_LETTER_RETRY);
  const { amqp, vhost, start } = await world.ownVhost();
  const builder = await start();
  await amqp.queue('target');
  await builder.publish('target', { body: 'first', delayMs: 0 });
  await expect.poll(() => amqp.bodies('target')).toEqual(['first']);
  await builder.stop();
  await amqp.deleteExchange('hopgate.delay.v1.04');
  const headers = { 'x-hopgate-to-exchange': '', 'x-hopgate-to-routing-key': 'target' };
  await amqp.publish({ routingKey: 'hopgate.delay.v1.05', headers }, 'held');
  const warning = `exchange 'hopgate.delay.v1.04' in vhost '${vhost}' does not exist`;
  await until(() => readFileSync(world.broker.logFile, 'utf8').includes(warning), 'the broker to hold the message');

  await (await start()).publish('target', { body: 'declares the exchange again', delayMs: 0 });
  await expect.poll(() => amqp.bodies('target'), { timeout: 60_000 }).toContain('held');
});

it('during an alarm, due messages do not block pulls, and a repeated idempotent publish stays "maybe"', async () => {
  const { broker } = world;
  const [relayed, keyed] = [await world.ownVhost(), await world.ownVhost()];
  const { amqp } = relayed;
  const [builder, publisher] = await Promise.all([relayed.start(), keyed.start()]);
  await Promise.all([amqp.queue('work'), amqp.queue('target'), keyed.amqp.queue('target')]);
  await builder.publish('work', { body: 1, delayMs: 0 });
  await expect.poll(() => amqp.depth('work')).toBe(1);
  await builder.stop();
  // No replica is running, so these messages stay in the due queue until the alarm is raised.
  const headers = { 'x-hopgate-to-exchange': '', 'x-hopgate-to-routing-key': 'target' };
  await amqp.publish(
    { routingKey: 'hopgate.delay.v1.due', headers },
    ...range(3).map((n) => String(n).repeat(1_000_000)),
  );
  world.later(() => broker.alarm('disk', false));
  await broker.alarm('disk', true);

  const gateway = await relayed.start({ MAX_HELD_BYTES: 1_000_000 });
  const repeat = async () => verdict(await publisher.publish('target', { body: 1 }, { 'idempotency-key': 'k' }));
  expect([await repeat(), await repeat()]).toEqual(Array(2).fill('503 broker-blocked maybe'));
  await expect.poll(() => gateway.metric('hopgate_held_bytes')).toBeGreaterThan(3_000_000);
  expect(await gateway.pull('work')).toHaveLength(1);
  await broker.alarm('disk', false);
  // Duplicates are possible, because a message sent just as the connection became blocked is sent again.
  const bodies = new Set();
  await expect
    .poll(async () => ((await amqp.bodies('target')).forEach((body) => bodies.add(body)), bodies.size))
    .toBe(3);
  await expect.poll(() => keyed.amqp.depth('target')).toBe(1);
});

describe.each(['memory', 'disk'])('during a %s alarm', (kind) => {
  it('publishes fail immediately with the reason, while pulls, acks and shutdown still work', async () => {
    const { amqp, broker } = world;
    const [gateway, other] = await Promise.all([world.start(), world.start({ SHUTDOWN_GRACE_MS: 60_000 })]);
    const [queue, target] = [await world.queue(), await world.queue()];
    await amqp.send(queue, 1, 2);
    world.later(() => broker.alarm(kind, false));
    await broker.alarm(kind, true);

    const first = await gateway.publish(target, { body: 'first' });
    expect([verdict(first), first.body.detail]).toEqual([
      '503 broker-blocked maybe',
      expect.stringContaining(`low on ${kind}`),
    ]);
    expect(verdict(await gateway.publish(target, { body: 'refused' }))).toBe('503 broker-blocked no');
    expect((await gateway.get('/readyz')).body).toEqual({ status: 'ok', blocked: `low on ${kind}` });
    expect(await gateway.metric('hopgate_broker_blocked')).toBe(1);

    const leased = await gateway.pull(queue, { max: 2, leaseMs: 120_000 });
    expect(bodiesOf(leased)).toEqual([1, 2]);
    expect(await other.settle('ack', queue, leased[0])).toMatchObject([{ status: 503, code: 'broker-blocked' }]);
    expect(await gateway.settle('retry', queue, leased[1], { delayMs: 0 })).toMatchObject([
      { code: 'broker-blocked', published: 'no' },
    ]);
    expect(statuses(await gateway.settle('ack', queue, leased))).toEqual([200, 200]);
    expect(await other.stop()).toBe(0);
    expect(other.run.output).not.toContain('SHUTDOWN_GRACE_MS is over');

    await broker.alarm(kind, false);
    await until(async () => (await gateway.metric('hopgate_broker_blocked')) === 0);
    expect((await gateway.publish(target, { body: 'again' })).status).toBe(200);
    expect((await amqp.bodies(target)).filter((body) => body !== 'first')).toEqual(['again']);
  });
});

it('recovers when the broker removes its exclusive queues without cancelling their consumers', async () => {
  const { amqp, broker, vhost } = world;
  const [gateway, other] = await Promise.all([world.start(), world.start()]);
  const { exchange, queue } = await world.route();
  const live = await gateway.subscribe(`/v1/exchanges/${exchange}/events`);
  const ownQueues = async () =>
    (await world.listed('queues')).filter((name) => /^hopgate\.(replica|reply)\./.test(name));
  const before = await ownQueues();
  // A node does this to the queues of another node that it takes for dead.
  await broker.evaluate(`[case erlang:function_exported(rabbit_db_queue, delete, 2) of
      true -> rabbit_amqqueue:internal_delete(Queue, <<"test">>);
      false -> rabbit_amqqueue:internal_delete(amqqueue:get_name(Queue), <<"test">>)
    end || Queue <- rabbit_amqqueue:list(<<"${vhost}">>), is_pid(amqqueue:get_exclusive_owner(Queue))]`);

  await live.next('gap');
  await live.next('ready', 2);
  await until(async () => (await ownQueues()).filter((name) => !before.includes(name)).length === 4, 'new queues');
  await Promise.all([gateway.ready(), other.ready()]);
  await amqp.publish({ exchange }, 'after');
  await live.received(1);
  expect(statuses(await other.settle('ack', queue, await gateway.pull(queue)))).toEqual([200]);
  expect(gateway.logs.map(({ msg }) => msg)).toContain('The broker removed a queue of this replica without notice');
});

import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { Webhook } from 'standardwebhooks';
import { describe, expect, it } from 'vitest';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { startRedis } from '../support/redis.js';
import { range, until } from '../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld } from '../support/world.js';
import { everyConfig, HOOK_SECRET, WORKER_KEY } from './config.js';
import { RELEASES } from './released.js';

const world = useWorld({ env: false });
const MESSAGE = {
  messageId: 'm',
  priority: 4,
  ttlMs: 600_000,
  type: 't',
  headers: { a: { '!': [1] } },
  body: { id: 7 },
};

describe.each(RELEASES)('compatibility with release $commit', ({ commit, command }) => {
  it("old and new replicas settle each other's receipts, with every action", async () => {
    const { amqp, start } = await world.ownVhost();
    const replicas = [await start({}, { command }), await start()];
    for (const [holder, settler] of [replicas, replicas.toReversed()]) {
      await amqp.send(await amqp.queue('jobs', QUORUM), ...range(5));
      const [acked, rejected, nacked, retried, dead] = await holder.pull('jobs', { max: 5 });
      const results = [
        await settler.settle('extend', 'jobs', acked, { leaseMs: 60_000 }),
        await settler.settle('ack', 'jobs', acked),
        await settler.settle('reject', 'jobs', rejected),
        await settler.settle('nack', 'jobs', nacked),
        await settler.settle('retry', 'jobs', retried, { delayMs: 100 }),
        await settler.settle('retry', 'jobs', dead, { maxAttempts: 1 }),
      ];
      expect(statuses(results.flat())).toEqual(Array(6).fill(200));
      await expect.poll(() => amqp.depth('jobs')).toBe(2);
      expect([await amqp.bodies('jobs'), await amqp.bodies('jobs.dead')]).toEqual([[2, 3], [4]]);

      const answer = settler.post('/v1/queues/jobs/request', { body: 'question', timeoutMs: 60_000 });
      const [{ receipt }] = await holder.pull('jobs');
      await settler.post('/v1/queues/jobs/reply', { receipt, message: { body: 'answer' } });
      expect((await answer).body.body).toBe('answer');
    }
  });

  it('the old release’s delayed, retried and dead messages arrive intact, never early or twice', async () => {
    const { amqp, start } = await world.ownVhost();
    const old = await start({}, { command });
    await amqp.bind(await amqp.queue('jobs'), await amqp.exchange('orders'));
    const publish = (more) => old.post('/v1/exchanges/orders/publish', { ...MESSAGE, routingKey: 'a.b', ...more });
    for (const policy of [{ maxAttempts: 1, reason: 'why' }, { delayMs: 12_700 }]) {
      await publish();
      await old.settle('retry', 'jobs', await old.pull('jobs'), policy);
    }
    // Later releases refuse this header, but must deliver a message that commit 9899675 has accepted with it.
    const headers = { ...MESSAGE.headers, ...(commit === '9899675' && { 'x-stream-filter-value': 42 }) };
    const { deliverAt } = (await publish({ delayMs: 25_500, headers })).body;
    await publish({ delayMs: 3_600_000 });
    await old.kill();

    const gateway = await start();
    const whole = { ...MESSAGE, exchange: 'orders', routingKey: 'a.b' };
    const next = () => gateway.pull('jobs', { waitMs: 60_000, autoAck: true });
    expect(await next()).toMatchObject([{ ...whole, attempt: 2 }]);
    expect(await next()).toMatchObject([{ ...whole, headers, attempt: 1 }]);
    expect(Date.now()).toBeGreaterThanOrEqual(Date.parse(deliverAt));
    expect(await gateway.metric('hopgate_delayed_due_total{outcome="early"}')).toBe(0);

    const dead = await gateway.pull('jobs.dead');
    expect(dead).toMatchObject([{ body: MESSAGE.body, routingKey: 'a.b', dead: { reason: 'why', attempts: 1 } }]);
    await gateway.settle('nack', 'jobs.dead', dead);
    await expect.poll(() => amqp.depth('jobs.dead')).toBe(1);
    expect((await gateway.post('/v1/queues/jobs/redrive')).body).toEqual({ moved: 1 });
    expect(await next()).toMatchObject([{ ...whole, attempt: 1 }]);
    await expect.poll(() => amqp.depth('hopgate.delay.v1.15')).toBe(1);
    expect(await amqp.depth('jobs')).toBe(0);
  });

  it('an old replica relays messages that a new one delayed, as in an update or after a rollback', async () => {
    const { amqp, start } = await world.ownVhost();
    const gateway = await start();
    const arrived = await amqp.collect(await amqp.queue('jobs'));
    await gateway.publish('jobs', { body: 'builds the ladder', delayMs: 3_600_000 });
    const old = await start({}, { command });
    const sent = [];
    for (const delayMs of [3000, 6300]) sent.push((await gateway.publish('jobs', { body: 1, delayMs })).body);
    await gateway.publish(await amqp.queue('whole'), { ...MESSAGE, delayMs: 1500 });
    await gateway.kill();
    expect(await old.pull('whole', { waitMs: 60_000 })).toMatchObject([MESSAGE]);
    for (const { messageId, deliverAt } of sent) {
      const { at } = await until(() => arrived.find((message) => message.messageId === messageId));
      expect(at).toBeGreaterThanOrEqual(Date.parse(deliverAt));
    }
  });

  it('an old replica sends the 64-bit header of a reply that a new one forwards', async () => {
    const { amqp, start } = await world.ownVhost();
    const [old, gateway] = [await start({}, { command }), await start()];
    await amqp.publish({ routingKey: await amqp.queue('jobs'), replyTo: await amqp.queue('replies') }, 'question');
    const [{ receipt }] = await old.pull('jobs');
    const headers = '{"big":1223372036854775811}';
    await gateway.post('/v1/queues/jobs/reply', `{"receipt":"${receipt}","message":{"body":1,"headers":${headers}}}`);
    expect((await gateway.post('/v1/queues/replies/pull')).text).toContain(headers);
  });

  it('the old release’s config files, waiting ticks, tokens and idempotency records still work', async () => {
    const { amqp, start } = await world.ownVhost();
    const [[hookPort], redis] = [await freePorts(1), await startRedis()];
    world.later(redis.stop);
    for (const queue of ['hooked', 'ticks']) await amqp.queue(queue);
    const settings = {
      ...everyConfig(hookPort, '* * * * * *'),
      API_KEY: 'the-admin-key',
      TOKEN_SECRET: '5f1c9e0a7b3d48e6a2c4f8091b7d3e65',
      REDIS_URL: `redis://127.0.0.1:${redis.port}`,
    };
    const old = await start(settings, { command });
    const keyed = (gateway) =>
      gateway.as(WORKER_KEY).publish('hooked', { body: 'once' }, { 'idempotency-key': '"quoted"' });
    const first = await keyed(old);
    const { token } = (await old.post('/v1/tokens', { scopes: ['read:queue/ticks'] })).body;
    // A standby consumer takes over the tick queue and acks nothing, so the old replica's ticks accumulate.
    await until(async () => (await amqp.depth('ticks')) > 0);
    const standby = await amqp.connection.acquire();
    const tickQueue = 'hopgate.schedule.v1.beat';
    let oldest;
    // The standby holds only one tick, as a replica does. Several ticks could be requeued out of order, and a tick that
    // is older than the last fired tick is skipped.
    await standby.basicQos({ prefetchCount: 1 });
    await standby.basicConsume({ queue: tickQueue }, ({ messageId }) => (oldest = `beat@${messageId}`));
    await old.stop();
    const second = await start(settings, { command });
    await until(async () => oldest && (await amqp.depth(tickQueue)) >= 2);
    // The replica is stopped gracefully. It keeps postponing the webhook's message, and a kill in the middle of that
    // would leave duplicates.
    await second.stop();
    const waiting = 1 + (await amqp.depth(tickQueue));
    const newest = `beat@${new Date().toISOString()}`;
    await standby.close();

    const calls = [];
    const target = createServer(async (request, response) => {
      calls.push(new Webhook(HOOK_SECRET).verify(await text(request), request.headers));
      response.end();
    });
    await once(target.listen(hookPort, '127.0.0.1'), 'listening');
    world.later(() => target.close().closeAllConnections());
    const gateway = await start(settings);
    const replayed = await keyed(gateway);
    expect([replayed.body, replayed.headers['idempotency-replayed']]).toEqual([first.body, 'true']);
    await expect.poll(() => bodiesOf(calls)).toEqual(['once']);
    const fired = [];
    await until(async () => {
      fired.push(...(await gateway.as(token).pull('ticks', { max: 100, autoAck: true })));
      const ids = new Set(fired.map(({ messageId }) => messageId));
      return ids.has(oldest) && [...ids].filter((id) => id >= oldest && id <= newest).length >= waiting;
    });
    expect(fired.at(-1)).toMatchObject({ body: { price: 1.5 }, headers: { a: 'b' } });
    expect(gateway.logs).toContainEqual(expect.objectContaining({ applied: 2, refused: 0 }));
  });
});

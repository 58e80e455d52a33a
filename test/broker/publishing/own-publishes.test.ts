import { expect, it } from 'vitest';
import { stringify } from 'yaml';
import { scratchFile } from '../../support/scratch.js';
import { Senders } from '../../support/senders.js';
import { range, until } from '../../support/until.js';
import { QUORUM, statuses, useWorld, verdict } from '../../support/world.js';

const world = useWorld({ env: false, ownBroker: {} });

it('continues the gateway’s own publishes while a queue is stalled, and loses no message for that queue', async () => {
  const { amqp, broker, vhost } = world;
  const [slow, jobs, results] = [await world.queue(QUORUM), await world.queue(), await world.queue()];
  const exchange = await world.exchange();
  await amqp.bind(slow, exchange);
  const hook = (name, queue) => ({ name, provider: 'token', header: 'x-token', secret: 'a-long-secret', queue });
  const config = {
    inbound: [hook('fine', results), hook('slow', slow)],
    schedules: [{ name: 'beat', cron: '* * * * * *', queue: results, message: { body: 'file schedule' } }],
  };
  const env = { CONFIG_FILE: scratchFile('config.yaml', stringify(config)), DATABASE_URL: await world.database() };
  const replicas = await Promise.all([world.start(env), world.start(env)]);
  const [one, other] = replicas;
  const callHook = (name) =>
    one.post(`/v1/inbound/${name}`, '"inbound"', { 'x-token': 'a-long-secret', 'content-type': 'application/json' });
  const arrived = await amqp.collect(results);
  await one.publish(results, { body: 'declares the delay queues', delayMs: 1 });

  const resume = await broker.stall(vhost, slow);
  world.later(resume);
  const floods = replicas.map(
    (replica) => new Senders(replica, `/v1/queues/${slow}/publish`, { batch: 100, everyMs: 100 }),
  );
  for (const flood of floods) world.later(flood.stop);
  // These are more messages than the relay handles at once. They are sent through an exchange, where a refusal could
  // otherwise count as a failed attempt.
  const waiting = range(1000).map((n) => ({ routingKey: `${n % 50}`, body: `delayed ${n}`, delayMs: 1 }));
  expect((await one.post(`/v1/exchanges/${exchange}/publish/batch`, { messages: waiting })).status).toBe(200);
  await Promise.all(floods.map((flood) => flood.untilMore(100, '429 overloaded no')));
  const save = (name, queue) =>
    one.put(`/v1/schedules/${name}`, { at: new Date().toISOString(), queue, message: { body: name } });
  expect(statuses([await save('to-slow', slow), await save('to-healthy', results)])).toEqual([200, 200]);

  await amqp.send(jobs, 'acked', 'retried', 'dead');
  const [acked, retried, dead] = await one.pull(jobs, { max: 3 });
  const settled = [
    await other.settle('ack', jobs, acked),
    await other.settle('retry', jobs, retried, { delayMs: 100 }),
    await other.settle('retry', jobs, dead, { maxAttempts: 1 }),
  ];
  expect(statuses(settled.flat())).toEqual([200, 200, 200]);
  expect(await other.pull(jobs, { autoAck: true })).toMatchObject([{ body: 'retried', attempt: 2 }]);
  const request = one.post(`/v1/queues/${jobs}/request`, { body: 'question' });
  const [{ receipt }] = await other.pull(jobs);
  await one.post(`/v1/queues/${jobs}/reply`, { receipt, message: { body: 'answer' } });
  expect((await request).body.body).toBe('answer');
  expect([verdict(await callHook('fine')), verdict(await callHook('slow'))]).toEqual([
    '200',
    '503 target-unavailable no',
  ]);
  await other.publish(results, { body: 'delay', delayMs: 100 });
  const seenBefore = arrived.length;
  const bodies = (from) => arrived.slice(from).map(({ body }) => String(body));
  await expect.poll(() => bodies(0)).toEqual(expect.arrayContaining(['to-healthy', 'inbound', 'delay']));
  await expect.poll(() => bodies(seenBefore)).toContain('file schedule');
  await expect.poll(() => one.metric('hopgate_delayed_due_total{outcome="postponed"}')).toBeGreaterThan(0);

  await Promise.all([resume(), ...floods.map((flood) => flood.stop())]);
  const late = await amqp.collect(slow);
  const missing = () => {
    const seen = new Set(late.map(({ body }) => String(body)));
    return [...waiting.map(({ body }) => body), 'to-slow'].filter((body) => !seen.has(body));
  };
  await until(() => missing().length === 0, 'all that waited for the stalled queue');
  expect(await amqp.depth('hopgate.delay.v1.undeliverable')).toBe(0);
});

import { spawnSync } from 'node:child_process';
import { expect, it } from 'vitest';
import { NameTable, OTHER } from '../../dist/metrics/name-table.js';
import { range } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: { WATCH_QUEUES: 'watched, absent', METRICS_PORT: 0, API_KEY: 'the-admin-key' } });

it('counts publishes, deliveries and settlements, and shows depths', async () => {
  const { amqp, gateway } = world;
  const { exchange, queue } = await world.route('direct', 'a');
  await amqp.send(await amqp.queue('watched'), 1, 2);
  await gateway.post(`/v1/exchanges/${exchange}/publish/batch`, {
    messages: [...'aaaaaaab'].map((routingKey) => ({ routingKey, body: 1 })),
  });
  await gateway.post('/v1/exchanges/none/publish', { body: 1 });
  const [ack, alsoAck, reject] = await gateway.pull(queue, { max: 3 });
  await gateway.settle('ack', queue, [ack, alsoAck]);
  await gateway.settle('reject', queue, reject);
  await gateway.pull(queue, { leaseMs: 100 });
  await expect.poll(() => gateway.metric(`hopgate_settled_total{queue="${queue}",action="expired"}`)).toBe(1);
  await (await gateway.subscribe(`/v1/queues/${queue}/events?prefetch=1`)).received(1);

  await expect
    .poll(async () => Object.fromEntries(await gateway.metrics()))
    .toMatchObject({
      [`hopgate_published_total{exchange="${exchange}",outcome="confirmed"}`]: 7,
      [`hopgate_published_total{exchange="${exchange}",outcome="unroutable"}`]: 1,
      'hopgate_published_total{exchange="hopgate.other",outcome="exchange-not-found"}': 1,
      hopgate_publish_confirm_seconds_count: 8,
      hopgate_publishes_in_flight: 0,
      [`hopgate_delivered_total{queue="${queue}",transport="pull"}`]: 4,
      [`hopgate_delivered_total{queue="${queue}",transport="sse"}`]: 1,
      [`hopgate_settled_total{queue="${queue}",action="ack"}`]: 2,
      [`hopgate_settled_total{queue="${queue}",action="reject"}`]: 1,
      [`hopgate_leases{queue="${queue}"}`]: 1,
      [`hopgate_queue_messages_ready{queue="${queue}"}`]: 3,
      [`hopgate_queue_consumers{queue="${queue}"}`]: 1,
      'hopgate_queue_messages_ready{queue="watched"}': 2,
      'hopgate_sse_clients{kind="queue"}': 1,
      hopgate_broker_connected: 1,
      hopgate_broker_blocked: 0,
      hopgate_broker_reconnects_total: 0,
      'hopgate_http_request_duration_seconds_count{method="POST",route="/v1/queues/{queue}/pull",status="200"}': 2,
    });
  expect((await gateway.get('/metrics')).text).not.toContain('absent');
});

it('passes promtool with any characters in a name, and needs no key on METRICS_PORT', async () => {
  const name = 'a"} 1\\ é{';
  await world.amqp.queue(name);
  await world.gateway.pull(encodeURIComponent(name), { waitMs: 0 });
  const base = `http://127.0.0.1:${world.gateway.metricsPort}`;
  const input = await (await fetch(`${base}/metrics`)).text();
  expect(input).toContain(`hopgate_leases{queue=${JSON.stringify(name)}} 0`);
  expect(spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' })).toMatchObject({
    status: 0,
    stdout: '',
    stderr: '',
  });
  expect([
    (await fetch(`${base}/v1/queues/watched`)).status,
    (await world.gateway.as().get('/metrics')).status,
  ]).toEqual([404, 401]);
});

it('uses one shared label for all names beyond the limit', () => {
  const table = new NameTable(() => ({}));
  for (const n of range(5000)) table.get(`q${n}`, true);
  expect([table.entries.size, table.get('q4000', true)]).toEqual([1001, table.entries.get(OTHER)]);
});

it('logs JSON lines when it is not on a terminal', () => {
  const lines = world.gateway.run.output
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  expect(lines).toContainEqual(
    expect.objectContaining({ level: 'info', time: expect.any(String), msg: 'Connected to the broker' }),
  );
});

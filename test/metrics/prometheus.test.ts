import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { QUICK_STATISTICS } from '../../dist/cli/local-broker/local-broker.js';
import { orderedQueue, sendKeyed } from '../support/ordered.js';
import { startProgram } from '../support/programs.js';
import { ROOT, scratchFile, scratchFolder } from '../support/scratch.js';
import { Senders } from '../support/senders.js';
import { range, until } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false, ownBroker: { config: QUICK_STATISTICS } });
const CONFIG = `webhooks: [{name: idle, queue: absent, url: "http://127.0.0.1:1", secret: ${btoa('sixteen bytes or more')}}]
inbound: [{name: quiet, provider: github, secret: a, queue: absent}]`;
const read = (file) => readFileSync(join(ROOT, 'monitoring', file), 'utf8');

it('has alert rules that pass their tests, and a test for each', () => {
  const { status, stdout, stderr } = spawnSync(
    'promtool',
    ['test', 'rules', join(ROOT, 'monitoring/alerts.test.yaml')],
    { encoding: 'utf8' },
  );
  expect(status, stdout + stderr).toBe(0);
  const firing = parse(read('alerts.test.yaml')).tests.flatMap((test) =>
    test.alert_rule_test.filter((step) => step.exp_alerts),
  );
  expect(new Set(firing.map(({ alertname }) => alertname))).toEqual(
    new Set(parse(read('alerts.yaml')).groups[0].rules.map(({ alert }) => alert)),
  );
});

it('has an entry in the runbook for each alert', () => {
  const runbook = readFileSync(join(ROOT, 'docs/reference/runbook.md'), 'utf8');
  const alerts = parse(read('alerts.yaml')).groups[0].rules.map(({ alert }) => alert);
  expect([...runbook.matchAll(/^\| `(Hopgate\w+)`/gm)].map(([, name]) => name).sort()).toEqual(alerts.sort());
});

it('has a dashboard whose queries all return data from two replicas, and that counts depth once, as KEDA does', async () => {
  const env = {
    MANAGEMENT_URL: world.broker.managementUrl,
    DATABASE_URL: await world.database(),
    CONFIG_FILE: scratchFile('config.yaml', CONFIG),
  };
  const replicas = await Promise.all([world.start(env), world.start(env)]);
  const queue = await world.queue();
  await world.amqp.send(await world.amqp.queue('backlog'), ...range(7));
  const stalled = await world.queue();
  const resume = await world.broker.stall(world.vhost, stalled);
  const throttled = new Senders(replicas[0], `/v1/queues/${stalled}/publish`, { everyMs: 20 });
  await throttled.untilMore(1, '429 overloaded no');
  await Promise.all([resume(), throttled.stop()]);
  const [port] = await freePorts(1);
  const scrape = {
    job_name: 'hopgate',
    scrape_interval: '1s',
    static_configs: [{ targets: replicas.map(({ url }) => new URL(url).host), labels: { namespace: 'default' } }],
  };
  const flags = {
    'config.file': scratchFile('prometheus.yaml', stringify({ scrape_configs: [scrape] })),
    'storage.tsdb.path': scratchFolder(),
    'web.listen-address': `127.0.0.1:${port}`,
  };
  const prometheus = await startProgram(
    'prometheus',
    Object.entries(flags).map(([name, value]) => `--${name}=${value}`),
    port,
  );
  world.later(prometheus.stop);

  const valuesOf = async (expression) => {
    const query = expression
      .replaceAll('$job', 'hopgate')
      .replaceAll('$namespace', 'default')
      .replaceAll('$queue', '.*')
      .replaceAll('$__rate_interval', '1m');
    const response = await fetch(`http://127.0.0.1:${port}/api/v1/query?${new URLSearchParams({ query })}`);
    const result = response.status === 503 ? [] : (await response.json()).data.result;
    return result
      .map(({ metric, value }) => ({ ...metric, value: Number(value[1]) }))
      .filter(({ value }) => Number.isFinite(value));
  };
  const work = async (gateway) => {
    await gateway.publish(queue, { body: 1 });
    await gateway.publish('none', { body: 1 });
    await gateway.settle('ack', queue, await gateway.pull(queue));
  };
  const { panels } = JSON.parse(read('dashboard.json'));
  await until(
    async () => (
      await Promise.all(replicas.map(work)),
      (await valuesOf('rate(hopgate_queue_messages_ready{queue="backlog"}[1m])')).length === 2
    ),
  );
  for (const { expr } of panels.flatMap(({ targets }) => targets)) {
    await until(async () => (await Promise.all(replicas.map(work)), (await valuesOf(expr)).length > 0), expr, 20_000);
  }
  expect(await valuesOf('sum(hopgate_queue_messages_ready{queue="backlog"})')).toEqual([{ value: 14 }]);
  const depth = panels.find(({ title }) => title === 'Queue depth').targets[0].expr;
  expect(await valuesOf(depth)).toContainEqual({
    queue: 'backlog',
    value: 7,
  });

  await world.amqp.send(await world.amqp.queue('jobs'), ...range(5));
  await replicas[1].pull('jobs', { max: 2, leaseMs: 600_000 });
  const [{ metadata }] = parse(readFileSync(join(ROOT, 'k8s/extras/keda-workers.yaml'), 'utf8')).spec.triggers;
  await expect.poll(() => valuesOf('max(hopgate_queue_messages_unacked{queue="jobs"})')).toEqual([{ value: 2 }]);
  await expect.poll(() => valuesOf(metadata.query)).toEqual([{ value: 5 }]);

  await sendKeyed(world.amqp, await orderedQueue(world, replicas, {}, 'ordered'), ['a0', 'a1', 'a2']);
  await replicas[1].pull('ordered', { leaseMs: 600_000 });
  const withoutManagementApi = metadata.query.replaceAll('"jobs"', '"ordered"').replace('_unacked', '_absent');
  await expect.poll(() => valuesOf(withoutManagementApi)).toEqual([{ value: 3 }]);
  await expect.poll(() => valuesOf(depth)).toContainEqual({ queue: 'ordered', value: 2 });

  const exposed = (await replicas[0].get('/metrics')).text;
  for (const [name] of read('alerts.yaml').matchAll(/hopgate_\w+/g)) expect(exposed).toContain(`# TYPE ${name} `);
});

// Tests the manifests on the real cluster that is passed to `npm run test:cluster`. The broker runs on this machine.
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, it } from 'vitest';
import { stringify } from 'yaml';
import { documentsIn } from '../support/kustomize.js';
import { SteadyLoad } from '../support/steady-load.js';
import { inParallel, range } from '../support/until.js';
import { bodiesOf, QUORUM, statuses, useWorld, verdict } from '../support/world.js';
import { Deployment, eventually, isReady, restartsOf } from './deployment.js';

const world = useWorld({ env: false, ownBroker: {} });
const deployment = new Deployment(JSON.parse(process.env.HOPGATE_CLUSTER));
const { namespace } = deployment;
const SLOW_MS = 600_000;
const CLIENTS = 12;
const NOTHING_WRONG = { failures: [], lost: [], duplicates: 0 };
const identities = (pods) => pods.map((pod) => [pod.metadata.name, restartsOf(pod)]);
let service;
let pods;

beforeAll(async () => {
  await deployment.create(world.url).catch(async (error) => {
    console.log(await deployment.describe());
    throw error;
  });
  service = await deployment.client();
}, 2 * SLOW_MS);
afterAll(() => deployment.tunnel.close());
beforeEach(async () => void (pods = await deployment.settled(2)), SLOW_MS);
afterEach(async ({ task }) => task.result.state === 'fail' && console.log(await deployment.describe()));

/** Measures the median duration of a publish. */
async function publishMs() {
  const queue = await world.queue();
  const times = await inParallel(range(9), 1, async () => {
    const started = performance.now();
    await service.fast(`/v1/queues/${queue}/publish`, { body: 0 });
    return performance.now() - started;
  });
  return times.sort((a, b) => a - b)[4];
}

/**
 * Starts a load and waits until every pod has served some of it, so that each pod has connections that could break. The
 * rate is scaled to the cluster's speed, because an overloaded pod would correctly refuse requests.
 */
async function startLoad() {
  const queue = await world.queue();
  const { connect, headers } = deployment;
  const gapMs = Math.round(8 * CLIENTS * (await publishMs()));
  console.log(`${CLIENTS} publishers each send a message every ${gapMs} ms, and ${CLIENTS} workers pull and ack them`);
  const load = new SteadyLoad({ connect, headers, queue, clients: CLIENTS, gapMs, waitMs: 20_000 });
  world.later(() => load.stop());
  const served = new RegExp(`^hopgate_\\w+_total\\{.*queue="${queue}".*\\} [1-9]`, 'm');
  await load.progress(2 * CLIENTS, SLOW_MS);
  await eventually(async () => (await deployment.scrape()).every((text) => served.test(text)), 'load on every pod');
  return load;
}

/** Lets the load run a little longer, then stops it and returns its failures, losses and duplicates. */
async function outcomeOf(load) {
  await load.progress(2 * CLIENTS, SLOW_MS);
  const outcome = await load.outcome(world.amqp);
  console.log(`${load.confirmed.length} messages were confirmed, and ${load.failures.length} requests failed`);
  return outcome;
}

/** Makes one pod hold a long lease. */
async function leaseOn(pod) {
  const queue = await world.queue();
  await world.amqp.send(queue, 'long job');
  const [delivery] = await (await deployment.client(pod)).pull(queue, { leaseMs: 1_500_000 });
  return { queue, delivery };
}

it('applies under the restricted Pod Security Standard', async () => {
  expect(deployment.applied.stderr).not.toContain('PodSecurity');
  expect(pods.map(restartsOf)).toEqual([0, 0]);
  await expect(namespace.kubectl('run', 'unrestricted', '--image=hopgate', '--dry-run=server')).rejects.toThrow(
    'violates PodSecurity "restricted',
  );
});

it('has a single-file manifest that matches the applied resources', async () => {
  const { stdout } = await namespace.kubectl('diff', '--filename', join(deployment.folder, 'hopgate.yaml'));
  expect(stdout).toBe('');
});

it.each(['trial', 'cluster-operator'])('passes a server-side dry run of the %s overlay', async (overlay) => {
  const folder = join(deployment.folder, overlay);
  const { stdout, stderr } = await namespace.kubectl('apply', '--dry-run=server', '--kustomize', folder);
  expect(stdout).toContain('deployment.apps/hopgate configured (server dry run)');
  expect(stderr).not.toContain('PodSecurity');
});

it('passes a server-side dry run of the extras that need no operator', async () => {
  const folder = join(deployment.folder, 'extras');
  const builtIn = readdirSync(folder)
    .flatMap((file) => documentsIn(readFileSync(join(folder, file), 'utf8')))
    .filter(({ apiVersion }) => !/^(gateway\.networking\.k8s\.io|keda\.sh|monitoring\.coreos\.com)\//.test(apiVersion));
  expect(builtIn.map(({ kind }) => kind)).toEqual(['Ingress', 'NetworkPolicy']);
  for (const object of builtIn)
    expect((await namespace.createObject(object, '--dry-run=server')).stdout).toContain('created (server dry run)');
});

it('publishes, pulls, streams events and serves metrics through the Services', async () => {
  const queue = await world.queue();
  expect(verdict(await service.as().publish(queue, { body: 0 }))).toBe('401 unauthenticated no');
  expect((await service.publish(queue, { body: 1 })).status).toBe(200);
  expect(await world.amqp.bodies(queue)).toEqual([1]);

  await world.amqp.send(queue, 2);
  const pulled = await service.pull(queue);
  expect([bodiesOf(pulled), statuses(await service.settle('ack', queue, pulled))]).toEqual([[2], [200]]);

  const events = await service.subscribe(`/v1/queues/${queue}/events?autoAck=true`);
  world.later(events.close);
  await world.amqp.send(queue, 3);
  expect(bodiesOf(await events.received(1))).toEqual([3]);

  const buildInfo = expect.stringContaining(`hopgate_build_info{version="${deployment.version}"} 1`);
  expect(await deployment.scrape()).toEqual([buildInfo, buildInfo]);
});

it('applies a config change to the running pods without restarting them', async () => {
  const key = 'a-key-from-the-config-file';
  const clients = await Promise.all(pods.map((pod) => deployment.client(pod)));
  const answers = () => Promise.all(clients.map((client) => client.as(key).get('/v1/webhooks'))).then(statuses);
  expect(await answers()).toEqual([401, 401]);
  deployment.edit('base/config.yaml', () => stringify({ keys: [{ name: 'added', key, scopes: ['admin'] }] }));
  await deployment.apply();
  await eventually(async () => (await answers()).every((status) => status === 200), 'the new key to work');
  expect(identities(await deployment.pods())).toEqual(identities(pods));
});

it('fails no request and loses no lease during a rolling update', async () => {
  const { queue, delivery } = await leaseOn(pods[0]);
  const load = await startLoad();
  const events = await service.subscribe('/v1/exchanges/amq.fanout/events');
  // The annotation makes Kubernetes replace this pod last. A small node cannot fit the second new pod while both old
  // pods remain.
  await namespace.kubectl('annotate', 'pod', pods[0].metadata.name, 'controller.kubernetes.io/pod-deletion-cost=1');
  await namespace.kubectl('rollout', 'restart', 'deployment/hopgate');
  await namespace.kubectl('rollout', 'status', 'deployment/hopgate', '--timeout=10m');
  expect(await events.closedWith()).toMatchObject({ code: 'shutting-down' });

  // The pod with the lease keeps running after its clients have left. The other old pod exits.
  await deployment.logged(pods[0], 'Waiting for work in progress');
  await deployment.settled(2, 1);
  expect(statuses(await service.settle('ack', queue, delivery))).toEqual([200]);
  const replaced = await deployment.settled(2);
  for (const { metadata } of replaced) expect(pods.map((pod) => pod.metadata.name)).not.toContain(metadata.name);
  expect([await outcomeOf(load), await world.amqp.depth(queue)]).toEqual([NOTHING_WRONG, 0]);
});

it('fails no request during a scale-down', async () => {
  world.later(() => deployment.scale(2));
  await deployment.scale(3);
  await deployment.settled(3);
  const load = await startLoad();
  await deployment.scale(2);
  await deployment.settled(2);
  expect(await outcomeOf(load)).toEqual(NOTHING_WRONG);
});

it('loses no message when a pod is force-deleted', async () => {
  const { queue, delivery } = await leaseOn(pods[0]);
  const load = await startLoad();
  await namespace.kubectl('delete', 'pod', pods[0].metadata.name, '--force', '--grace-period=0');
  await eventually(async () => (await world.amqp.depth(queue)) === 1, 'the broker to take the lease back');
  await deployment.settled(2);
  expect(await service.settle('ack', queue, delivery)).toMatchObject([{ code: 'lease-lost' }]);
  expect(await service.pull(queue, { autoAck: true })).toMatchObject([{ body: 'long job', redelivered: true }]);
  expect((await outcomeOf(load)).lost).toEqual([]);
});

it('restarts a hung container within about a minute', async () => {
  // Process 1 ignores a SIGSTOP from its own container, so Node's debugger blocks its event loop instead.
  const hang = `
    process.kill(1, 'SIGUSR1');
    let targets;
    while (!targets) targets = await fetch('http://127.0.0.1:9229/json').then((list) => list.json(), () => {});
    const socket = new WebSocket(targets[0].webSocketDebuggerUrl);
    const expression = 'setTimeout(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0), 500), 0';
    socket.onopen = () => socket.send(JSON.stringify({ id: 1, method: 'Runtime.evaluate', params: { expression } }));
    socket.onmessage = () => process.exit();`;
  const { name } = pods[0].metadata;
  const { queue } = await leaseOn(pods[0]);
  await namespace.kubectl('exec', name, '--', 'node', '--input-type=module', '-e', hang);
  const hungAt = Date.now();
  const isRestarted = async () => restartsOf(await namespace.get('pod', name)) > restartsOf(pods[0]);
  await eventually(isRestarted, 'the container to be restarted', 90_000);
  console.log(`The container was restarted after ${Math.round((Date.now() - hungAt) / 1000)} s`);
  expect(await world.amqp.bodies(queue)).toEqual(['long job']);
  expect((await deployment.settled(2)).map(({ metadata }) => metadata.name)).toContain(name);
});

it('keeps its pods in the Service during a broker outage, and reports that a retry is safe', async () => {
  const queue = await world.queue(QUORUM);
  await world.broker.saveQueueRegistry();
  expect((await service.publish(queue, { body: 'before' })).status).toBe(200);
  const clients = await Promise.all(pods.map((pod) => deployment.client(pod)));
  const allAre = (ready) => async () =>
    (await Promise.all(clients.map((client) => client.isReady()))).every((each) => each === ready);

  await world.broker.kill();
  try {
    await eventually(allAre(false), 'the pods to lose the broker');
    // The outage lasts longer than a liveness probe would need to fail.
    const end = Date.now() + 45_000;
    await eventually(async () => {
      expect(verdict(await service.publish(queue, { body: 'during' }))).toBe('503 broker-unavailable no');
      return Date.now() > end;
    }, 'the outage to end');
    expect((await deployment.pods()).map(isReady)).toEqual([true, true]);
  } finally {
    await world.broker.start();
  }
  await eventually(allAre(true), 'the pods to reach the broker');
  expect((await service.publish(queue, { body: 'after' })).status).toBe(200);
  expect(await world.amqp.bodies(queue)).toEqual(['before', 'after']);
  expect(identities(await deployment.pods())).toEqual(identities(pods));
});

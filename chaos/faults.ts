import { setTimeout as sleep } from 'node:timers/promises';
import { until } from '../test/support/until.js';
import { NEIGHBOUR_FAULTS } from './neighbours.js';

function requireCleanExit(code) {
  if (code !== 0) throw new Error(`A drained replica exited with ${code}`);
}

const replace = (signal) => async (stage, random) => {
  const index = random.between(0, stage.replicas.length - 1);
  const code = await stage.replicas[index].stop(signal);
  if (signal === 'SIGTERM') requireCleanExit(code);
  await stage.startReplica(index);
};

/**
 * Replaces the replicas as Kubernetes does: a new replica becomes ready, and then an old one drains. Each old replica
 * holds a long lease.
 */
async function rollingUpdate(stage) {
  const { replicas, ledger } = stage;
  const draining = [];
  for (const [index, old] of [...replicas].entries()) {
    const lease = await until(async () => {
      await old.fast('/v1/queues/long/publish', { body: index });
      return (await old.fast('/v1/queues/long/pull', { waitMs: 1000, leaseMs: 600_000 })).body.messages?.[0];
    }, 'a long lease');
    await stage.startReplica(index);
    draining.push({ receipts: [lease.receipt], exited: old.stop('SIGTERM') });
  }
  for (const { receipts, exited } of draining) {
    const result = await until(async () => {
      const [first] = (await replicas[0].fast('/v1/queues/long/ack', { receipts })).body.results;
      return first.status < 429 && first;
    }, 'an ack through a peer');
    if (result.status !== 200) ledger.violate('leasesEndedByDeploy');
    requireCleanExit(await exited);
  }
}

const alarm =
  (kind) =>
  async ({ cluster }, random) => {
    const node = random.pick(cluster.nodes);
    await node.alarm(kind, true);
    await sleep(random.between(2000, 3000));
    await node.alarm(kind, false);
  };

async function killAndRestart(victim, { replicas, recoveriesMs }) {
  await victim.kill();
  await victim.start();
  const started = Date.now();
  await Promise.all(replicas.map((replica) => replica.ready()));
  recoveriesMs.push(Date.now() - started);
}

/** Each fault resolves when the component that it broke is running again. */
export const FAULTS = {
  'replica killed': replace('SIGKILL'),
  'replica drained': replace('SIGTERM'),
  'rolling update': rollingUpdate,
  // The link goes silent before it is cut, so the bytes sent to the broker in between are certain to be lost.
  'link cut': async ({ proxies }, random) => {
    const toEachNode = random.pick(proxies);
    for (const proxy of toEachNode) proxy.silence();
    await sleep(random.between(200, 500));
    for (const proxy of toEachNode) proxy.cut();
  },
  'memory alarm': alarm('memory'),
  'disk alarm': alarm('disk'),
  'database killed': async ({ postgres }, random) => {
    await postgres.kill();
    await sleep(random.between(200, 1000));
    await postgres.start();
  },
  'broker killed': (stage) => killAndRestart(stage.cluster, stage),
  'node killed': (stage, random) => killAndRestart(random.pick(stage.cluster.nodes.slice(1)), stage),
  ...NEIGHBOUR_FAULTS,
};

export const faultsFor = (nodes) => Object.keys(FAULTS).filter((kind) => nodes > 1 || !kind.startsWith('node '));

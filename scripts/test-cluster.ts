// Runs `npm run test:cluster`. See "Testing on a cluster" in docs/reference/development.md.
import { spawnSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { existsSync, realpathSync } from 'node:fs';
import { homedir, networkInterfaces } from 'node:os';
import { join, resolve } from 'node:path';
import { parseArgs } from 'node:util';
import { Namespace } from '../test/cluster/namespace.js';
import { ownScratch } from '../test/support/scratch.js';

const USAGE =
  'npm run test:cluster -- --kubeconfig FILE [--context NAME] [--image IMAGE] [--host-address IP] [--only PATTERN]';
const text = { type: 'string' };

function refuse(cause) {
  console.error(`${cause}\nUsage: ${USAGE}`);
  process.exit(2);
}

function readOptions() {
  try {
    return parseArgs({ options: { kubeconfig: text, context: text, image: text, 'host-address': text, only: text } })
      .values;
  } catch (error) {
    refuse(error.message);
  }
}

const { kubeconfig: given, context, image, 'host-address': hostAddress, only } = readOptions();
if (!given) refuse('Name the kubeconfig of a test cluster. KUBECONFIG and the default context are never used.');
const kubeconfig = resolve(process.env.INIT_CWD ?? '.', given);
if (!existsSync(kubeconfig)) refuse(`The kubeconfig ${kubeconfig} does not exist.`);
const ownAddresses = Object.values(networkInterfaces()).flatMap((addresses) => addresses.map(({ address }) => address));
if (hostAddress !== undefined && !ownAddresses.includes(hostAddress))
  refuse(`--host-address must be one of this machine's addresses: ${ownAddresses.join(', ')}.`);
const usual = join(homedir(), '.kube/config');
if (!context && existsSync(usual) && realpathSync(usual) === realpathSync(kubeconfig))
  refuse(`${kubeconfig} is your default kubeconfig, so name the test cluster's context too.`);

const cluster = { kubeconfig, context, image, hostAddress, name: `hopgate-test-${randomUUID().slice(0, 8)}` };
const namespace = new Namespace(cluster);
const vitest = ['node_modules/vitest/vitest.mjs', 'run', '--config=vitest.checks.config.ts', '--mode=cluster'];
process.on('exit', ownScratch());
await namespace.create().catch((error) => refuse(error.message));
// Ctrl-C stops only the tests. This process keeps running so that it can delete the namespace.
process.on('SIGINT', () => {});
const { status } = spawnSync(process.execPath, [...vitest, ...(only ? ['--testNamePattern', only] : [])], {
  stdio: 'inherit',
  env: { ...process.env, HOPGATE_CLUSTER: JSON.stringify(cluster) },
});
console.log(`Deleting the namespace ${namespace.name}`);
await namespace.delete();
process.exitCode = status ?? 1;

// npm run test:brokers -- [4.0] [4.3] [test files...]
// Runs the tests, the short chaos run among them, on newer releases of RabbitMQ and on the image's Node.
import { spawnSync } from 'node:child_process';
import { delimiter, join } from 'node:path';
import { installNode, installRabbitMq, RABBITMQ_RELEASES } from '../test/support/releases.js';

const NODE_MAJOR = 24;

const words = process.argv.slice(2);
const named = words.filter((word) => /^\d+\.\d+$/.test(word));
const known = Object.keys(RABBITMQ_RELEASES);
const unknown = named.find((release) => !known.includes(release));
if (unknown) throw new Error(`RabbitMQ ${unknown} cannot be installed. Choose from ${known.join(', ')}.`);

const node = installNode(NODE_MAJOR);
const vitest = [
  'node_modules/vitest/vitest.mjs',
  'run',
  '--mode=all',
  ...words.filter((word) => !named.includes(word)),
];
const failed = [];
for (const release of named.length > 0 ? named : known) {
  const RABBITMQ_SBIN = await installRabbitMq(release);
  const env = { ...process.env, RABBITMQ_SBIN, PATH: node + delimiter + process.env.PATH };
  console.log(`\nRabbitMQ ${release} on Node ${NODE_MAJOR}, with RABBITMQ_SBIN=${RABBITMQ_SBIN}`);
  if (spawnSync(join(node, 'node'), vitest, { stdio: 'inherit', env }).status !== 0) failed.push(release);
}
if (failed.length > 0) console.error(`The tests failed on RabbitMQ ${failed.join(' and ')}.`);
process.exitCode = failed.length > 0 ? 1 : 0;

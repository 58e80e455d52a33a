// Usage: npm run test:brokers -- [4.0] [4.2] [4.3] [--fallback=4.2] [test files...]
// Runs the tests, including the short chaos run, on newer RabbitMQ releases and on the container image's Node version.
import { spawnSync } from 'node:child_process';
import { delimiter, join } from 'node:path';
import { installNode, installRabbitMq, RABBITMQ_RELEASES } from '../test/support/releases.js';

const NODE_MAJOR = 24;

const words = process.argv.slice(2);
const named = words.filter((word) => /^\d+\.\d+$/.test(word));
const known = RABBITMQ_RELEASES;
const fallbackWord = words.find((word) => word.startsWith('--fallback='));
const fallback = fallbackWord?.split('=')[1];
const unknown = [...named, fallback].find((release) => release && !known.includes(release));
if (unknown) throw new Error(`RabbitMQ ${unknown} cannot be installed. Choose from ${known.join(', ')}.`);

const node = installNode(NODE_MAJOR);
const vitest = [
  'node_modules/vitest/vitest.mjs',
  'run',
  '--mode=all',
  ...words.filter((word) => !named.includes(word) && word !== fallbackWord),
];
const warnings = [];

function warn(lines) {
  console.error(['', '!'.repeat(100), ...lines, '!'.repeat(100), ''].join('\n'));
}

/** Installs the release, or the fallback if that fails. Returns the installed release and its RABBITMQ_SBIN. */
async function install(release) {
  try {
    return [release, await installRabbitMq(release)];
  } catch (error) {
    if (!fallback) throw error;
    warnings.push(
      `WARNING: RabbitMQ ${release} could not be installed, and is NOT TESTED. ${fallback} runs in its place.`,
    );
    warn([warnings.at(-1), error.message]);
    return [fallback, await installRabbitMq(fallback)];
  }
}

const failed = [];
for (const wanted of named.length > 0 ? named : known) {
  const [release, RABBITMQ_SBIN] = await install(wanted);
  const env = { ...process.env, RABBITMQ_SBIN, PATH: node + delimiter + process.env.PATH };
  console.log(`\nRabbitMQ ${release} on Node ${NODE_MAJOR}, with RABBITMQ_SBIN=${RABBITMQ_SBIN}`);
  if (spawnSync(join(node, 'node'), vitest, { stdio: 'inherit', env }).status !== 0) failed.push(release);
}
if (warnings.length > 0) warn(warnings);
if (failed.length > 0) console.error(`The tests failed on RabbitMQ ${failed.join(' and ')}.`);
process.exitCode = failed.length > 0 ? 1 : 0;

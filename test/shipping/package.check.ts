import { execFile } from 'node:child_process';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, it } from 'vitest';
import { accepts } from '../support/programs.js';
import { Gateway } from '../support/gateway.js';
import { ROOT, scratchFile, scratchFolder } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const { version } = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));
// Remove this checkout's npm settings, which `npm run` passes to child processes.
const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(config_local_prefix|package_|lifecycle_)/.test(name)),
);
const run = async (cwd, program, ...words) =>
  (await promisify(execFile)(program, words, { cwd, env, maxBuffer: 1e8 })).stdout.trim();
const sources = {};

beforeAll(async () => {
  const packed = scratchFolder();
  sources.tarball = join(
    packed,
    (await run(ROOT, 'npm', 'pack', '--silent', '--pack-destination', packed)).split('\n').at(-1),
  );
  // Create a repository that holds the current files, including uncommitted changes.
  const repository = scratchFolder();
  const git = (...words) =>
    run(ROOT, 'git', `--git-dir=${repository}`, '-c', 'user.name=test', '-c', 'user.email=test@example.com', ...words);
  await git('init', '--quiet', '--bare');
  await git(`--work-tree=${ROOT}`, 'add', '--all');
  await git(`--work-tree=${ROOT}`, 'commit', '--quiet', '--no-gpg-sign', '--message', 'Snapshot');
  sources['git URL'] = `git+file://${repository}`;
});

/**
 * Returns the time of the lockfile's last change. A package is installed without its lockfile, and a registry mirror
 * can list a new release before its dependencies. The install therefore ignores releases that are newer than this time.
 */
async function lockedAt() {
  const isChanged = await run(ROOT, 'git', 'status', '--porcelain', 'package-lock.json');
  return isChanged ? new Date().toISOString() : run(ROOT, 'git', 'log', '-1', '--format=%cI', 'package-lock.json');
}

async function expectToServe(gateway) {
  await gateway.put('/v1/queues/installed');
  await gateway.publish('installed', { body: 'hello' });
  expect(await gateway.pull('installed', { autoAck: true })).toMatchObject([{ body: 'hello' }]);
  for (const path of ['/', '/console/main.js', '/client.js', '/docs', '/docs/swagger-ui-bundle.js'])
    expect((await gateway.get(path)).status, path).toBe(200);
}

it('runs by npx in the checkout, without replacing the build that a running gateway uses', async () => {
  const builtAt = () => statSync(join(ROOT, 'dist/main.js')).mtimeMs;
  const before = builtAt();
  expect(await run(ROOT, 'npx', '--offline', `--cache=${scratchFolder()}`, 'hopgate', '--version')).toBe(version);
  expect(builtAt()).toBe(before);
});

it.concurrent.for(['tarball', 'git URL'])(
  'installs from a %s, and provides a working command',
  async (source, { expect, onTestFinished }) => {
    const cwd = dirname(scratchFile('package.json', '{"private":true}'));
    const before = `--before=${await lockedAt()}`;
    await run(cwd, 'npm', 'install', '--no-audit', '--no-fund', '--prefer-offline', before, sources[source]);
    const hopgate = join(cwd, 'node_modules/.bin/hopgate');
    expect(await run(cwd, hopgate, '--version')).toBe(version);
    expect(await run(cwd, hopgate, '--help')).toContain('--local-broker');
    expect(await run(cwd, hopgate, 'key')).toMatch(/^hg_\S+$/m);
    const imports = "import('hopgate/client').then(({ Hopgate }) => console.log(Hopgate.name))";
    expect(await run(cwd, process.execPath, '--eval', imports)).toBe('Hopgate');
    expect(existsSync(join(cwd, 'node_modules/hopgate/src'))).toBe(false);

    const local = source === 'tarball';
    const gateway = await Gateway.start(local ? {} : { AMQP_URL: world.url }, {
      cwd,
      command: [hopgate],
      words: local ? ['--local-broker'] : [],
    });
    onTestFinished(gateway.kill);
    await expectToServe(gateway);

    if (local) {
      // The first stored schedule opens the embedded database, which is an optional dependency.
      const schedule = { cron: '0 0 * * *', queue: 'installed', message: { body: 1 } };
      expect((await gateway.put('/v1/schedules/nightly', schedule)).status).toBe(200);
      expect(existsSync(join(cwd, '.hopgate/database/PG_VERSION'))).toBe(true);
      const brokerPort = Number(/AMQP_URL=amqp:.*:(\d+)/.exec(gateway.run.output)[1]);
      expect([await gateway.stop(), await accepts(brokerPort)]).toEqual([0, false]);
    } else {
      // The package's `overrides` do not apply here, so only the bundle prevents the use of an older amqplib.
      const versions = async () =>
        (await world.broker.api('GET', `vhosts/${world.vhost}/connections`)).map(
          ({ client_properties: client }) => `${client?.product} ${client?.version}`,
        );
      await expect.poll(versions).toContainEqual(expect.stringMatching(/^amqplib 2\./));
    }
  },
);

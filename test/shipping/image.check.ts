// Builds the real Dockerfile with buildah. A minimal Debian system plus the running Node.js replaces the Node base
// image. The check needs root, but no container engine and no image registry.
import { execFileSync } from 'node:child_process';
import { cpSync, existsSync, readdirSync, readFileSync, readlinkSync, realpathSync, symlinkSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { Gateway } from '../support/gateway.js';
import { installPrograms, pathOf } from '../support/programs.js';
import { ROOT, scratchFolder } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });
const storage = scratchFolder();
const BUILDAH = ['--storage-driver', 'vfs', '--root', join(storage, 'images'), '--runroot', join(storage, 'run')];
const run = (program, ...words) =>
  execFileSync(program, words, { encoding: 'utf8', maxBuffer: 1e8, stdio: ['ignore', 'pipe', 'pipe'] }).trim();
const buildah = (...words) => run('buildah', ...BUILDAH, ...words);

function makeBase() {
  const container = buildah('from', 'scratch');
  const root = buildah('mount', container);
  const suite = /^VERSION_CODENAME=(\w+)/m.exec(readFileSync('/etc/os-release', 'utf8'))[1];
  run(pathOf('debootstrap'), '--variant=minbase', '--include=libstdc++6,libatomic1', suite, root);
  cpSync(process.execPath, join(root, 'usr/local/bin/node'));
  cpSync(dirname(dirname(realpathSync(pathOf('npm')))), join(root, 'usr/local/lib/npm'), { recursive: true });
  symlinkSync('../lib/npm/bin/npm-cli.js', join(root, 'usr/local/bin/npm'));
  // npm in the image uses the same registry and the same CA certificates as the host.
  cpSync('/etc/ssl/certs/ca-certificates.crt', join(root, 'etc/trusted.pem'));
  const environment = [
    'PATH=/usr/local/bin:/usr/bin:/bin',
    'NODE_EXTRA_CA_CERTS=/etc/trusted.pem',
    `npm_config_registry=${run('npm', 'config', 'get', 'registry')}`,
  ];
  buildah('config', ...environment.flatMap((setting) => ['--env', setting]), container);
  buildah('commit', '--quiet', '--rm', container, 'stand-in');
}

it('builds an image that runs as a non-root user, passes its health check, and drains on SIGTERM', async () => {
  await installPrograms({ buildah: 'buildah', debootstrap: 'debootstrap' });
  makeBase();
  buildah(
    'build',
    '--isolation',
    'chroot',
    '--format',
    'docker',
    '--pull-never',
    '--build-arg',
    'BASE_IMAGE=localhost/stand-in',
    '--tag',
    'hopgate',
    ROOT,
  );
  const { Entrypoint, Healthcheck } = JSON.parse(buildah('inspect', '--type', 'image', 'localhost/hopgate')).Docker
    .config;
  const container = buildah('from', '--pull-never', 'localhost/hopgate');
  const root = buildah('mount', container);
  for (const path of ['src', 'node_modules/typescript', 'node_modules/vitest', 'node_modules/@electric-sql/pglite'])
    expect(existsSync(join(root, 'app', path)), path).toBe(false);
  const addedMegabytes = parseInt(run('du', '--summarize', '--apparent-size', '--block-size=1MB', join(root, 'app')));
  console.log(`The image adds ${addedMegabytes} MB to its base`);
  expect(addedMegabytes).toBeLessThan(100);

  const inside = (settings, command) => [
    ...BUILDAH,
    'run',
    '--isolation',
    'chroot',
    ...Object.entries(settings).flatMap(([name, value]) => ['--env', `${name}=${value}`]),
    container,
    '--',
    ...command,
  ];
  expect(() => run('buildah', ...inside({ AMQP_URL: world.url }, Entrypoint))).toThrow('no credentials are configured');
  const settings = { AMQP_URL: world.url, API_KEY: 'the-admin-key', HOST: '127.0.0.1', PORT: 0 };
  const gateway = await Gateway.start(
    { API_KEY: settings.API_KEY },
    { command: ['buildah'], words: inside(settings, [...Entrypoint, '--local-broker']) },
  );
  world.later(gateway.kill);
  const queue = await world.queue();
  await gateway.publish(queue, { body: 'from the image' });
  expect(await world.amqp.bodies(queue)).toEqual(['from the image']);
  // With AMQP_URL set, --local-broker enables only the embedded database, which the image does not include.
  const { body } = await gateway.put('/v1/schedules/later', { cron: '0 0 * * *', queue, message: { body: 1 } });
  expect(body.detail).toContain('pglite, which is not installed. Set DATABASE_URL.');

  const checkHealth = () => run('buildah', ...inside({ PORT: gateway.port }, Healthcheck.Test.slice(1)));
  expect(checkHealth).not.toThrow();
  const { pid } = gateway.logs[0];
  expect([readlinkSync(`/proc/${pid}/exe`), readdirSync(`/proc/${pid}/root/app`)]).toEqual([
    expect.stringMatching(/\/node$/),
    expect.arrayContaining(['dist']),
  ]);
  expect(readFileSync(`/proc/${pid}/status`, 'utf8')).toMatch(/^Uid:\s+1000\s/m);
  process.kill(pid, 'SIGTERM');
  expect([await gateway.run.exited, gateway.run.output]).toEqual([0, expect.stringContaining('Shutting down')]);
  expect(checkHealth).toThrow();
});

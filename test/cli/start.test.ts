import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, it } from 'vitest';
import { launch, MAIN } from '../support/gateway.js';
import { ROOT, scratchFile, scratchFolder } from '../support/scratch.js';
import { until } from '../support/until.js';
import { useWorld } from '../support/world.js';

const world = useWorld({ env: false });

/** Returns the Node option that registers this source as module hooks. */
function withHooks(source) {
  const hooks = JSON.stringify(pathToFileURL(scratchFile('hooks.mjs', source)).href);
  return `--import=${scratchFile('register.mjs', `(await import('node:module')).register(${hooks});`)}`;
}

describe('as process 1, the gateway exits on SIGTERM during startup', () => {
  /** Runs the gateway in its own PID namespace and signals it from outside, as a container runtime does. */
  async function exitCodeWhen(isReached, { env, nodeOptions = [] }) {
    const unshare = ['unshare', '--map-root-user', '--pid', '--fork', '--kill-child'];
    const run = launch({ PORT: 0, ...env }, { command: [...unshare, process.execPath, ...nodeOptions, MAIN] });
    world.later(() => run.child.kill('SIGKILL'));
    await until(() => isReached() || run.code !== undefined);
    expect(run.code, run.output).toBeUndefined();
    const pid = Number(execFileSync('ps', ['-o', 'pid=', '--ppid', run.child.pid]));
    expect(readFileSync(`/proc/${pid}/status`, 'utf8')).toMatch(/^NSpid:.*\s1$/m);
    process.kill(pid, 'SIGTERM');
    await until(() => run.code !== undefined, 'the gateway to exit');
    return run.code;
  }

  it('while its modules load', async () => {
    const marker = join(scratchFolder(), 'loading');
    // The wait is in the module rather than in the hook, because Node 24 blocks the main thread while a hook runs.
    const source = `
      import { writeFileSync } from 'node:fs';
      writeFileSync(${JSON.stringify(marker)}, '');
      await new Promise(() => setInterval(() => {}, 1000));`;
    const neverLoads = withHooks(`
      export const load = (url, context, next) =>
        /serve[^/]*$/.test(url)
          ? { format: 'module', source: ${JSON.stringify(source)}, shortCircuit: true }
          : next(url, context);`);
    expect(await exitCodeWhen(() => existsSync(marker), { nodeOptions: [neverLoads] })).toBe(0);
  });

  it('while it waits for its database', async () => {
    let isAsked = false;
    const silent = createServer((socket) => (isAsked = socket.on('error', () => {}))).listen(0, '127.0.0.1');
    await once(silent, 'listening');
    world.later(() => silent.close());
    const env = { AMQP_URL: world.url, DATABASE_URL: `postgres://127.0.0.1:${silent.address().port}/hopgate` };
    expect(await exitCodeWhen(() => isAsked, { env })).toBe(0);
  });
});

it('exits on SIGTERM while it installs a package', async () => {
  const marker = join(scratchFolder(), 'pid');
  const aptGet = scratchFile('apt-get', `#!/bin/sh\necho $$ > ${marker}\nexec sleep 600 2>&-`);
  const sudo = scratchFile('sudo', '#!/bin/sh\nexec "$@"');
  for (const program of [aptGet, sudo]) chmodSync(program, 0o755);
  const script = `
    new (await import('${join(ROOT, 'dist/cli/signals.js')}')).Signals();
    await (await import('${join(ROOT, 'dist/cli/local-broker/system-packages.js')}')).installDebianPackages(['a']);`;
  const PATH = [dirname(aptGet), dirname(sudo), process.env.PATH].join(':');
  const { child } = launch({ PATH }, { command: [process.execPath, '--input-type=module', '-e', script] });
  const installer = await until(() => existsSync(marker) && Number(readFileSync(marker, 'utf8')));
  world.later(() => process.kill(installer));
  child.kill('SIGTERM');
  await expect.poll(() => child.exitCode).toBe(0);
});

describe('the package for an optional feature', () => {
  const HEAVY = [
    '@electric-sql/pglite',
    '@opentelemetry/core',
    'ajv',
    'ioredis',
    'kysely',
    'pg',
    'pino-pretty',
    'yaml',
  ];

  /** Returns the heavy packages that a gateway with these settings has loaded after serving one publish. */
  async function loadedWith(settings) {
    const coverage = scratchFolder();
    const gateway = await world.start({ ...settings, NODE_V8_COVERAGE: coverage });
    expect((await gateway.publish(await world.queue(), { body: 1 })).status).toBe(200);
    await gateway.stop();
    // The coverage report names every script that ran, whether it was imported or required.
    const scripts = execFileSync('grep', ['-rho', '"url":"[^"]*"', coverage], { encoding: 'utf8', maxBuffer: 1e8 });
    return HEAVY.filter((name) => scripts.includes(`/node_modules/${name}/`));
  }

  it('is not loaded unless the feature is configured', async () => {
    expect(await loadedWith({})).toEqual([]);
  });

  it('is loaded when the feature is configured', async () => {
    const CONFIG_FILE = scratchFile('config.yaml', 'schemas: [{ queue: checked, schema: true }]');
    expect(await loadedWith({ CONFIG_FILE, DATABASE_URL: await world.database() })).toEqual([
      'ajv',
      'kysely',
      'pg',
      'yaml',
    ]);
  });
});

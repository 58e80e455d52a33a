import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { beforeAll, expect, it } from 'vitest';
import { freePorts } from '../../dist/cli/local-broker/free-port.js';
import { launchBrowser } from '../support/browser.js';
import { installRuntime } from '../support/releases.js';
import { ROOT, scratchFile } from '../support/scratch.js';
import { STREAM, useWorld } from '../support/world.js';

const key = 'the-admin-key';
const world = useWorld({ env: { API_KEY: key, CORS_ORIGINS: '*' } });
const MAIN_PATHS = join(import.meta.dirname, 'main-paths.js');
const EXPECTED = {
  published: ['ok', 'ok', 'invalid-request no', 'ok'],
  peeked: [0, 1, 3],
  outcomes: ['0 done', '1 done', '1 retried', '3 done'],
  received: ['255,0', '255,1', '255,3'],
  unreachable: 'unreachable no',
};
const project = dirname(scratchFile('package.json', '{"private":true,"type":"module"}'));
const env = { PATH: process.env.PATH, HOME: project, DENO_NO_UPDATE_CHECK: '1', DO_NOT_TRACK: '1' };
const run = async (cwd, program, ...words) =>
  (await promisify(execFile)(program, words, { cwd, env }).catch((error) => expect.fail(error.stdout + error.stderr)))
    .stdout;

async function stage() {
  const [port] = await freePorts(1);
  const [queue, stream] = [await world.queue(), await world.queue(STREAM)];
  return { url: world.gateway.url, closedUrl: `http://127.0.0.1:${port}`, key, queue, stream };
}

// Node, Bun and Deno use the package that `npm run pack:client` writes, installed with no registry.
beforeAll(async () => {
  const tarball = (await run(ROOT, process.execPath, 'scripts/pack-client.js', project)).trim();
  await run(project, 'npm', 'install', '--offline', '--no-audit', '--no-fund', `./${tarball}`);
  copyFileSync(MAIN_PATHS, join(project, 'main-paths.js'));
});

it.each([
  ['Node', () => [process.execPath]],
  ['Bun', () => [installRuntime('bun')]],
  ['Deno', () => [installRuntime('deno'), 'run', '--allow-net=127.0.0.1', '--cached-only']],
])('publishes, works and subscribes in %s, and then lets the process end', async (name, command) => {
  const options = await stage();
  const program = `import * as client from 'hopgate-client';
    import { mainPaths } from './main-paths.js';
    console.log(JSON.stringify(await mainPaths(client, ${JSON.stringify(options)})));`;
  writeFileSync(join(project, `${name}.js`), program);
  expect(JSON.parse(await run(project, ...command(), `${name}.js`))).toEqual(EXPECTED);
  expect(await world.amqp.depth(options.queue)).toBe(0);
});

it('does the same in a browser, with /client.js from another origin', async () => {
  const site = createServer(({ url }, response) =>
    url === '/'
      ? response.end('<!doctype html>')
      : response.setHeader('content-type', 'text/javascript').end(readFileSync(MAIN_PATHS)),
  );
  await once(site.listen(0, '127.0.0.1'), 'listening');
  world.later(() => site.close().closeAllConnections());
  const [browser, options, withoutCors] = await Promise.all([launchBrowser(), stage(), world.start({ API_KEY: key })]);
  world.later(() => browser.close());
  const page = await browser.newPage();
  await page.goto(`http://127.0.0.1:${site.address().port}`);
  const result = await page.evaluate(`Promise.all([import('${withoutCors.url}/client.js'), import('/main-paths.js')])
    .then(([client, { mainPaths }]) => mainPaths(client, ${JSON.stringify(options)}))`);
  // A browser does not reveal that the connection was refused.
  expect(result).toEqual({ ...EXPECTED, unreachable: 'no-answer maybe' });
});

it('installs nothing else, and has types with a parameter for the body', async () => {
  expect(readdirSync(join(project, 'node_modules')).filter((name) => !name.startsWith('.'))).toEqual([
    'hopgate-client',
  ]);
  expect(existsSync(join(project, 'node_modules/hopgate-client/README.md'))).toBe(true);
  copyFileSync(join(import.meta.dirname, 'typed-use.ts'), join(project, 'typed-use.ts'));
  const tsc = [join(ROOT, 'node_modules/.bin/tsc'), '--noEmit', '--strict', '--module', 'nodenext', 'typed-use.ts'];
  expect(await run(project, ...tsc)).toBe('');
  const withoutDom = [
    '--lib',
    'es2023',
    '--skipLibCheck',
    '--types',
    'node',
    '--typeRoots',
    join(ROOT, 'node_modules/@types'),
  ];
  expect(await run(project, ...tsc, ...withoutDom)).toBe('');
});

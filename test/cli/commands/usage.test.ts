import { readFileSync } from 'node:fs';
import { expect, it } from 'vitest';
import { freePorts } from '../../../dist/cli/local-broker/free-port.js';
import { commandLine } from '../../support/command-line.js';
import { MAIN } from '../../support/gateway.js';
import { scratchFile } from '../../support/scratch.js';
import { unique, useWorld } from '../../support/world.js';

const API_KEY = 'the-admin-key';
const world = useWorld({ env: { API_KEY } });
const hopgate = (words, options) => commandLine(world)(words, { env: { HOPGATE_KEY: API_KEY }, ...options }).ended;
const CALLS = [
  ['publish', 'queue/jobs', 'x'],
  ['tail', 'stream/jobs'],
  ['pull', 'jobs'],
  ['work', 'jobs', '--', 'true'],
  ['queues'],
  ['declare', 'queue/jobs'],
  ['peek', 'jobs'],
  ['dump', 'jobs'],
  ['load', 'jobs'],
  ['move', 'jobs', 'b'],
  ['redrive', 'jobs'],
  ['pause', 'jobs'],
  ['resume', 'jobs'],
];

it('has help with an example for every command', async () => {
  const names = [...(await hopgate(['--help'])).stdout.matchAll(/^ {2}(?!hopgate|help)([a-z]+) /gm)].map(
    ([, name]) => name,
  );
  expect(names).toEqual([...CALLS.map(([name]) => name), 'key', 'check']);
  for (const name of names)
    expect(await hopgate([name, '--help'])).toMatchObject({
      code: 0,
      stdout: expect.stringMatching(`Examples?:\n.*hopgate ${name}`),
    });
});

it.each([
  [['nope'], 'Unknown command "nope"'],
  [['--key', 'a-new-secret'], 'set API_KEY'],
  [['--nope'], "unknown option '--nope'"],
  [['pull'], 'See hopgate pull --help'],
  [['pull', 'jobs', 'more'], 'too many arguments'],
  [['pull', 'jobs', '--max', '0'], 'whole number from 1'],
  [['publish', 'jobs', 'x'], 'queue/NAME or exchange/NAME'],
  [['publish', 'queue/jobs', 'x', '-H', 'region'], 'NAME=VALUE'],
  [['tail', 'exchange/orders', '--from', 'first'], 'needs a stream'],
  [['queues', '--url', 'localhost:3000'], 'must start with http'],
  [['key', 'name', 'fly:queue/jobs'], 'The scope'],
])('exits with 2 for %j', async (words, expected) => {
  expect(await hopgate(words)).toMatchObject({ code: 2, stdout: '', stderr: expect.stringContaining(expected) });
});

it.each(CALLS)('%s exits with 1 if there is no gateway, and says what to do', async (...words) => {
  const [port] = await freePorts(1);
  const { code, stderr } = await hopgate(words, { env: { HOPGATE_URL: `http://127.0.0.1:${port}` } });
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^hopgate: .*cannot be reached.*HOPGATE_URL.*\n$/)]);
});

it('says what to do about a key or a missing queue, and prefers the options to the variables', async () => {
  const { code, stderr } = await hopgate(['peek', 'jobs', '--key', 'a-wrong-secret']);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^(?!.*secret).*HOPGATE_KEY/)]);
  const env = { HOPGATE_URL: 'http://127.0.0.1:1', HOPGATE_KEY: 'a-wrong-secret' };
  const missing = await hopgate(['--url', world.gateway.url, 'pull', unique(), '--key', API_KEY], { env });
  expect(missing).toMatchObject({ code: 1, stderr: expect.stringContaining('run: hopgate declare queue/NAME') });
});

it('loads no server code for a client command', async () => {
  const loaded = scratchFile('loaded.txt', '');
  const hooks = `import { appendFileSync } from 'node:fs';
    export const load = (url, context, next) => (appendFileSync('${loaded}', url + '\\n'), next(url, context));`;
  const register = `import { register } from 'node:module'; register('file://${scratchFile('hooks.mjs', hooks)}');`;
  const node = ['--import', scratchFile('register.mjs', register)];
  expect((await hopgate(['publish', `queue/${await world.queue()}`, 'x'], { node })).code).toBe(0);
  expect(readFileSync(loaded, 'utf8').match(/^file:.*/gm)).toEqual([`file://${MAIN}`]);
  const packages = readFileSync(MAIN, 'utf8').match(/(?<=^\/\/ node_modules\/)[^/]+/gm);
  expect(new Set(packages)).toEqual(new Set(['commander', 'eventsource-parser']));
});

import { execFile } from 'node:child_process';
import { copyFileSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { CLIENT_TYPES_FILE, clientTypes } from '../support/client-types.js';
import { Contract } from '../support/contract.js';
import { ROOT, scratchFile } from '../support/scratch.js';
import { useWorld } from '../support/world.js';

const world = useWorld();
const documentOf = async () => (await world.gateway.get('/openapi.json')).body;

async function run(program, words, options) {
  const { stdout } = await promisify(execFile)(program, words, options).catch((error) =>
    expect.fail(error.stdout + error.stderr),
  );
  return stdout;
}

it("passes Redocly's strict rules", async () => {
  const file = scratchFile('openapi.json', JSON.stringify(await documentOf()));
  const env = { ...process.env, REDOCLY_TELEMETRY: 'off', REDOCLY_SUPPRESS_UPDATE_NOTICE: 'true' };
  const { totals } = JSON.parse(
    await run(join(ROOT, 'node_modules/.bin/redocly'), ['lint', '--format=json', file], { cwd: ROOT, env }),
  );
  expect(totals).toEqual({ errors: 0, warnings: 0, ignored: 0 });
});

it('detects a response that violates the document, with the check that all tests use', async () => {
  const contract = new Contract(await documentOf());
  const check = (status, body) => () =>
    contract.check('post', '/v1/queues/a/publish', { status, type: 'application/json', body });
  expect(check(200, { messageId: 'm', routed: true })).not.toThrow();
  for (const wrong of [
    check(200, { routed: true }),
    check(200, { messageId: 'm', extra: 1 }),
    check(201, { messageId: 'm' }),
  ])
    expect(wrong).toThrow();
});

/** Generates a client, compiles a program that uses it, and returns what the program prints. */
async function useGenerated(program, generate) {
  const cwd = dirname(scratchFile('package.json', '{"type":"module"}'));
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  writeFileSync(join(cwd, 'openapi.json'), JSON.stringify(await documentOf()));
  copyFileSync(join(import.meta.dirname, program), join(cwd, 'client.ts'));
  writeFileSync(
    join(cwd, 'tsconfig.json'),
    JSON.stringify({ compilerOptions: { strict: true, skipLibCheck: true, module: 'nodenext', types: ['node'] } }),
  );
  await run(`node_modules/.bin/${generate[0]}`, generate.slice(1), { cwd });
  await run('node_modules/.bin/tsc', [], { cwd });
  return JSON.parse(await run(process.execPath, ['client.js', world.gateway.url, await world.queue()], { cwd }));
}

it('gives @hey-api/openapi-ts a raw publish that takes bytes, and typed events', async () => {
  const generate = ['openapi-ts', '--input', './openapi.json', '--output', 'hey', '--no-log-file'];
  expect(await useGenerated('hey-api-client.ts', generate)).toEqual(['/wA=', 'text', '1']);
});

it('gives openapi-typescript, with its defaults, a client that can publish, pull and ack', async () => {
  const result = await useGenerated('typed-client.ts', ['openapi-typescript', 'openapi.json', '--output', 'api.ts']);
  expect(result).toMatchObject({
    peeked: 1,
    messages: [{ messageId: result.messageId, body: { id: 7 } }],
    acked: [{ status: 200 }],
    refused: 'invalid-request',
  });
});

it("matches the client's generated types", async () => {
  expect(readFileSync(CLIENT_TYPES_FILE, 'utf8')).toBe(await clientTypes(await documentOf()));
});

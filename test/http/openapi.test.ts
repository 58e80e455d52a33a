import { execFile } from 'node:child_process';
import { copyFileSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import openapiTypeScript, { astToString } from 'openapi-typescript';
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

it('generates a TypeScript client that can publish, pull and ack', async () => {
  const cwd = dirname(scratchFile('package.json', '{"type":"module"}'));
  symlinkSync(join(ROOT, 'node_modules'), join(cwd, 'node_modules'));
  writeFileSync(
    join(cwd, 'api.ts'),
    astToString(await openapiTypeScript(await documentOf(), { defaultNonNullable: false })),
  );
  copyFileSync(join(import.meta.dirname, 'typed-client.ts'), join(cwd, 'client.ts'));
  await run(
    'node_modules/.bin/tsc',
    ['--strict', '--skipLibCheck', '--module', 'nodenext', '--types', 'node', 'client.ts'],
    { cwd },
  );
  const result = JSON.parse(
    await run(process.execPath, ['client.js', world.gateway.url, await world.queue()], { cwd }),
  );
  expect(result).toMatchObject({
    messages: [{ messageId: result.messageId, body: { id: 7 } }],
    acked: [{ status: 200 }],
    refused: 'invalid-request',
  });
});

it("matches the client's generated types", async () => {
  expect(readFileSync(CLIENT_TYPES_FILE, 'utf8')).toBe(await clientTypes(await documentOf()));
});

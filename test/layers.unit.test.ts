import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Linter } from 'eslint';
import { expect, it } from 'vitest';
import { layerRules } from '../scripts/layers.js';
import { ROOT } from './support/scratch.js';

it.each([
  ['core/input/a.ts', '../problem/a.js', true],
  ['core/problem/a.ts', '../input/a.js', false],
  ['broker/consuming/a.ts', '../../http/a.js', false],
  ['broker/consuming/a.ts', 'amqplib', true],
  ['messaging/consume/a.ts', 'amqplib', false],
  ['messaging/consume/a.ts', '../publish/a.js', false],
  ['messaging/rpc/a.ts', '../publish/a.js', true],
  ['messaging/rpc/a.ts', '../../jobs/retry/a.js', false],
  ['jobs/retry/a.ts', '../../gateway.js', false],
  ['messaging/publish/a.service.ts', 'fastify', false],
  ['messaging/publish/a.controller.ts', 'fastify', true],
])('enforces with ESLint whether %s may import %s', (file, module, allowed) => {
  const faults = new Linter({ cwd: ROOT }).verify(`import '${module}';`, layerRules, join(ROOT, 'src', file));
  expect(faults.map(({ ruleId }) => ruleId)).toEqual(allowed ? [] : ['no-restricted-imports']);
});

it('has no import cycles, even for types', () => {
  const files = readdirSync(join(ROOT, 'src'), { recursive: true }).filter((file) => /\.tsx?$/.test(file));
  const importsOf = (file) =>
    [...readFileSync(join(ROOT, 'src', file), 'utf8').matchAll(/from '(\..*)\.js'/g)].map(([, path]) =>
      join(dirname(file), path),
    );
  const left = new Map(files.map((file) => [file.replace(/\.tsx?$/, ''), importsOf(file)]));
  // The loop removes every file whose imports have all been removed. Any remaining file is in a cycle or imports one.
  for (let before = Infinity; left.size < before;) {
    before = left.size;
    for (const [file, imports] of left) if (!imports.some((other) => left.has(other))) left.delete(file);
  }
  expect([files.length > 100, [...left.keys()]]).toEqual([true, []]);
});

// Compiles src/ to a clean dist/. It is JavaScript, since it runs where nothing can yet load TypeScript.
import { spawnSync } from 'node:child_process';
import { chmodSync, cpSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { bundle } from './bundle.js';

const PAGE = 'operations/console/page';

rmSync('dist', { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
// The gateway comes last, since a dist/main.js is taken for a finished build.
for (const project of [`src/${PAGE}`, '.']) {
  const { status } = spawnSync(process.execPath, [tsc, '--noEmitOnError', '--project', project], { stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}
cpSync(`src/${PAGE}`, `dist/${PAGE}`, { recursive: true, filter: (path) => !/\.(ts|json)$/.test(path) });
await bundle().catch((error) => {
  rmSync('dist/main.js', { force: true });
  throw error;
});
chmodSync('dist/main.js', 0o755);

// Compiles src/ into a clean dist/. This script is JavaScript because it runs before a TypeScript loader is available.
import { spawnSync } from 'node:child_process';
import { chmodSync, rmSync } from 'node:fs';
import { createRequire } from 'node:module';
import { bundle, bundleClient, bundleConsole } from './bundle.js';

rmSync('dist', { recursive: true, force: true });
const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
// The gateway is compiled last, because other scripts treat an existing dist/main.js as a finished build.
for (const project of ['src/client', '.']) {
  const { status } = spawnSync(process.execPath, [tsc, '--noEmitOnError', '--project', project], { stdio: 'inherit' });
  if (status !== 0) process.exit(status ?? 1);
}
await bundleClient()
  .then(bundleConsole)
  .then(bundle)
  .catch((error) => {
    rmSync('dist/main.js', { force: true });
    throw error;
  });
chmodSync('dist/main.js', 0o755);

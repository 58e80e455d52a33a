// Brings a checkout to the point where dist/main.js can run. It uses Node alone, since it runs before any install.
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const changedAt = (path) => (existsSync(join(root, path)) ? statSync(join(root, path)).mtimeMs : 0);

function run(command) {
  const { status } = spawnSync(command, { cwd: root, stdio: 'inherit', shell: true });
  if (status !== 0) process.exit(status ?? 1);
}

if (changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  console.log('Installing dependencies');
  run('npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error');
}

const sources = readdirSync(join(root, 'src'), { recursive: true }).map((file) => join('src', file));
// The bundle holds the dependencies, so an install outdates it.
const others = ['tsconfig.json', 'scripts/build.js', 'scripts/bundle.js', 'node_modules/.package-lock.json'];
if ([...sources, ...others].some((path) => changedAt(path) > changedAt('dist/main.js'))) {
  console.log('Building');
  run('npm run --silent build');
}

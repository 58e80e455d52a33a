// Installs the dependencies and builds dist/main.js if either is out of date. This script uses only Node's built-in
// modules, because it runs before anything is installed.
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

// npm runs `prepare` during its own install, and also when `npx hopgate` first links this checkout.
const mayInstall = !process.argv.includes('--no-install');
if (mayInstall && changedAt('node_modules/.package-lock.json') < changedAt('package-lock.json')) {
  console.log('Installing dependencies');
  run('npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error');
}

const sources = readdirSync(join(root, 'src'), { recursive: true }).map((file) => join('src', file));
// The bundle contains the dependencies, so it must be rebuilt after an install.
const others = ['tsconfig.json', 'scripts/build.js', 'scripts/bundle.js', 'node_modules/.package-lock.json'];
if ([...sources, ...others].some((path) => changedAt(path) > changedAt('dist/main.js'))) {
  console.log('Building');
  run('npm run --silent build');
}

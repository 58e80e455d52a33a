// Packs the client as hopgate-client-VERSION.tgz. Usage: npm run pack:client [-- FOLDER]
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';

const { version, license, engines } = JSON.parse(readFileSync('package.json', 'utf8'));
const manifest = {
  name: 'hopgate-client',
  version,
  description: 'The client for Hopgate, an HTTP gateway for RabbitMQ. It runs in Node, browsers, Bun and Deno.',
  license,
  type: 'module',
  engines,
  sideEffects: false,
  types: './types/index.d.ts',
  exports: { '.': { types: './types/index.d.ts', default: './client.js' }, './package.json': './package.json' },
};
// The guide's links to other pages would be broken in the package.
const readme = readFileSync('docs/guides/client.md', 'utf8')
  .replaceAll("from 'hopgate/client'", "from 'hopgate-client'")
  .replace(/\[([^\]]+)\]\((?!#|http)[^)]+\)/g, '$1');

const folder = mkdtempSync(join(tmpdir(), 'hopgate-client-'));
try {
  writeFileSync(join(folder, 'package.json'), `${JSON.stringify(manifest, null, 2)}\n`);
  writeFileSync(join(folder, 'README.md'), readme);
  cpSync('LICENSE', join(folder, 'LICENSE'));
  cpSync('dist/client.js', join(folder, 'client.js'));
  cpSync('dist/client', join(folder, 'types'), { recursive: true, filter: (path) => !path.endsWith('.js') });
  const destination = resolve(process.argv[2] ?? '.');
  execFileSync('npm', ['pack', folder, '--silent', '--pack-destination', destination], { stdio: 'inherit' });
} finally {
  rmSync(folder, { recursive: true, force: true });
}

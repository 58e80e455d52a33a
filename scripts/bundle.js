// Replaces dist/main.js with a bundle of it, which halves the start: Node would otherwise find, read and link some
// 2,000 files. The other modules stay in dist/ for worker threads and for tests.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'rolldown';

/** These stay in node_modules. */
const EXTERNAL = [
  // Loaded only when a feature needs them.
  '@fastify/cors',
  '@opentelemetry',
  'ioredis',
  'jose',
  'pg',
  // These refer to files that lie beside their code.
  'pino',
  'qlobber',
  // Optional parts of Nest and Fastify, which the gateway never loads.
  '@fastify/ajv-compiler',
  '@fastify/fast-json-stringify-compiler',
  '@fastify/multipart',
  '@fastify/view',
  '@nestjs/microservices',
  '@nestjs/platform-express',
  '@nestjs/websockets',
  'class-transformer',
];

const isExternal = (id) => EXTERNAL.some((name) => id === name || id.startsWith(`${name}/`));

/**
 * Takes only the rules of class-validator that the gateway uses, and so leaves out its data on phone numbers.
 * Nest's ValidationPipe and mapped types would keep all of it, so they load it from node_modules if they are used.
 */
const usedValidatorsOnly = {
  name: 'used-validators-only',
  resolveId: {
    filter: { id: /^class-validator$/ },
    handler(id, importer) {
      return /[\\/]@nestjs[\\/]/.test(importer)
        ? { id, external: true }
        : this.resolve('class-validator/esm2015/index.js', importer);
    },
  },
};

/** An `import` of node:http reads all its exports, and from Node 22 on that loads undici. A `require` does not. */
const requireHttp = {
  name: 'require-http',
  resolveId: {
    filter: { id: /^(node:)?http$/ },
    handler: (_id, _importer, { kind }) => (kind === 'import-statement' ? '\0required-http.cjs' : null),
  },
  load: {
    filter: { id: /^\0required-http\.cjs$/ },
    handler: () => "module.exports = require('node:http');",
  },
};

/** Bundled code no longer lies in its package's folder, so it must not look for files there. */
function refuseOwnPaths(inputs) {
  const culprit = inputs.find((path) => /\b__(dirname|filename)\b/.test(readFileSync(path, 'utf8')));
  if (culprit) throw new Error(`${culprit} uses its own path. Add its package to EXTERNAL in scripts/bundle.js.`);
}

/** The name, version and licence of each bundled package. */
function licences(inputs) {
  const packageFolder = /.*node_modules[\\/](@[^\\/]+[\\/])?[^\\/]+/;
  const folders = new Set(inputs.flatMap((path) => packageFolder.exec(path)?.[0] ?? []));
  const notices = [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), 'utf8').trim() : ''}\n`;
  });
  return notices.join(`\n${'-'.repeat(80)}\n\n`);
}

export async function bundle() {
  // Each import() stays lazy, so the signal handlers are in place before the gateway is read.
  const { output } = await build({
    input: 'dist/main.js',
    platform: 'node',
    external: isExternal,
    plugins: [usedValidatorsOnly, requireHttp],
    // An import that cannot be resolved is only a warning otherwise.
    onLog: (level, log, handle) => handle(level === 'warn' ? 'error' : level, log),
    output: {
      dir: 'dist',
      chunkFileNames: 'bundle/[name]-[hash].js',
      // Nest and the OpenAPI document go by the names of classes. Rolldown restores only the names that it changed.
      // esbuild's option of this name also renames every closure as it is created, which slows a publish by a quarter.
      keepNames: true,
    },
  });
  const inputs = output.flatMap((chunk) => chunk.moduleIds).filter((path) => !path.startsWith('\0'));
  refuseOwnPaths(inputs);
  writeFileSync('dist/bundle/LICENSES.txt', licences(inputs));
}

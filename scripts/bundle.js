// Replaces dist/main.js with a bundle of it, which halves the start: Node would otherwise find, read and link some
// 2,000 files. The other modules stay in dist/ for worker threads and for tests.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';

/** These stay in node_modules. */
const EXTERNAL = [
  // Loaded only when a feature needs them.
  '@fastify/cors',
  '@opentelemetry/*',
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

// An ES module has no `require`, and the bundled CommonJS packages need one.
const DEFINE_REQUIRE = "const require = process.getBuiltinModule('module').createRequire(import.meta.url);";

/**
 * Takes only the rules of class-validator that the gateway uses, and so leaves out its data on phone numbers.
 * Nest's ValidationPipe and mapped types would keep all of it, so they load it from node_modules if they are used.
 */
const usedValidatorsOnly = {
  name: 'used-validators-only',
  setup(bundler) {
    bundler.onResolve({ filter: /^class-validator$/ }, ({ importer, kind, resolveDir }) =>
      /[\\/]@nestjs[\\/]/.test(importer)
        ? { external: true }
        : bundler.resolve('class-validator/esm2015/index.js', { kind, resolveDir }),
    );
  },
};

/** An `import` of node:http reads all its exports, and from Node 22 on that loads undici. A `require` does not. */
const requireHttp = {
  name: 'require-http',
  setup(bundler) {
    bundler.onResolve({ filter: /^(node:)?http$/ }, ({ kind }) =>
      kind === 'import-statement' ? { path: 'http', namespace: 'required' } : undefined,
    );
    bundler.onLoad({ filter: /^http$/, namespace: 'required' }, () => ({
      contents: "module.exports = require('node:http');",
    }));
  },
};

/** Bundled code no longer lies in its package's folder, so it must not look for files there. */
function refuseOwnPaths(inputs) {
  const culprit = inputs.find((path) => /\b__(dirname|filename)\b/.test(readFileSync(path, 'utf8')));
  if (culprit) throw new Error(`${culprit} uses its own path. Add its package to EXTERNAL in scripts/bundle.js.`);
}

/** The name, version and licence of each bundled package. */
function licences(inputs) {
  const folders = new Set(inputs.flatMap((path) => /.*node_modules\/(@[^/]+\/)?[^/]+/.exec(path)?.[0] ?? []));
  const notices = [...folders].sort().map((folder) => {
    const { name, version, license } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
    const file = readdirSync(folder).find((each) => /^licen[cs]e/i.test(each));
    return `${name} ${version} (${license})\n\n${file ? readFileSync(join(folder, file), 'utf8').trim() : ''}\n`;
  });
  return notices.join(`\n${'-'.repeat(80)}\n\n`);
}

export async function bundle() {
  const { metafile } = await build({
    entryPoints: ['dist/main.js'],
    outdir: 'dist',
    allowOverwrite: true,
    chunkNames: 'bundle/[name]-[hash]',
    bundle: true,
    // Each import() stays lazy, so the signal handlers are in place before the gateway is read.
    splitting: true,
    platform: 'node',
    format: 'esm',
    // Nest and the OpenAPI document go by the names of classes.
    keepNames: true,
    external: EXTERNAL,
    plugins: [usedValidatorsOnly, requireHttp],
    banner: { js: DEFINE_REQUIRE },
    metafile: true,
    logLevel: 'warning',
  });
  const inputs = Object.keys(metafile.inputs).filter((path) => !path.startsWith('required:'));
  refuseOwnPaths(inputs);
  writeFileSync('dist/bundle/LICENSES.txt', licences(inputs));
}

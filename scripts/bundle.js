// Replaces dist/main.js with a bundle, which halves the startup time. Without the bundle, Node has to find, read and
// link about 2,000 files. The other modules stay in dist/ for worker threads and for tests.
import { copyFileSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'rolldown';

/** Packages that are not bundled and are loaded from node_modules. */
const EXTERNAL = [
  // Loaded only when a feature needs them.
  '@fastify/cors',
  '@opentelemetry',
  'ioredis',
  'jose',
  'pg',
  // These packages load files by paths relative to their own code.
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
 * Bundles only the class-validator rules that the gateway uses, which leaves out the library's phone number data.
 * Nest's ValidationPipe and mapped types would pull in the whole library, so they load it from node_modules if they are
 * used.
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

/** Loads node:http with `require`. An `import` reads all of its exports, which loads undici on Node 22 and later. */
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

/** Fails the build if a bundled file uses its own path, because bundling moves it out of its package's folder. */
function refuseOwnPaths(inputs) {
  const outsideDocComments = /^(?!\s*\*).*\b__(dirname|filename)\b/m;
  const culprit = inputs.find((path) => outsideDocComments.test(readFileSync(path, 'utf8')));
  if (culprit) throw new Error(`${culprit} uses its own path. Add its package to EXTERNAL in scripts/bundle.js.`);
}

/** Returns the name, version and licence of each bundled package. */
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

// Warnings are treated as errors, because Rolldown reports an unresolved import only as a warning.
const onLog = (level, log, handle) => handle(level === 'warn' ? 'error' : level, log);

/** Writes dist/client.js, which is the whole client in one file with no imports. */
export async function bundleClient() {
  await build({
    input: 'dist/client/index.js',
    platform: 'browser',
    onLog,
    output: {
      file: 'dist/client.js',
      banner: ({ moduleIds }) => `/*! The Hopgate client (MIT). It includes ${licences(moduleIds)}*/`,
      comments: { jsdoc: false },
    },
  });
}

/** Writes the console's files. Its script is one bundle, which includes the client. */
export async function bundleConsole() {
  const [source, target] = ['src', 'dist'].map((root) => `${root}/operations/console/page`);
  await build({
    input: `${source}/main.tsx`,
    platform: 'browser',
    tsconfig: `${source}/tsconfig.json`,
    onLog,
    output: {
      file: `${target}/main.js`,
      postBanner: ({ moduleIds }) => `/*! The Hopgate console (MIT). It includes ${licences(moduleIds)}*/`,
      minify: true,
    },
  });
  for (const file of ['index.html', 'style.css', 'icon.svg']) copyFileSync(`${source}/${file}`, `${target}/${file}`);
}

export async function bundle() {
  // Each import() stays lazy, so the signal handlers are installed before the gateway's code is loaded.
  const { output } = await build({
    input: 'dist/main.js',
    platform: 'node',
    external: isExternal,
    plugins: [usedValidatorsOnly, requireHttp],
    onLog,
    output: {
      dir: 'dist',
      chunkFileNames: 'bundle/[name]-[hash].js',
      // Nest and the OpenAPI document depend on class names. Rolldown restores only the names that it changed.
      // esbuild's `keepNames` also renames every closure when it is created, which slows a publish by a quarter.
      keepNames: true,
    },
  });
  const inputs = output.flatMap((chunk) => chunk.moduleIds).filter((path) => !path.startsWith('\0'));
  refuseOwnPaths(inputs);
  writeFileSync('dist/bundle/LICENSES.txt', licences(inputs));
}

// Defines which folders of src/ may import which others. ESLint enforces these rules.
import { readdirSync } from 'node:fs';

/** The layers, from top to bottom. A folder may import from any row below its own. */
const ROWS = [
  ['cli'],
  ['jobs/retry', 'jobs/schedules', 'jobs/webhooks', 'jobs/inbound'],
  [
    'publish',
    'consume',
    'controls',
    'browse',
    'subscribe',
    'rpc',
    'topology',
    'delay',
    'idempotency',
    'schemas',
    'management-api',
  ].map((name) => `messaging/${name}`),
  ['operations/health', 'operations/console', 'operations/tracing', 'metrics'],
  ['auth'],
  ['stores/redis', 'stores/database'],
  ['broker', 'http'],
  ...['limits', 'config', 'message', 'lifecycle', 'logging', 'input', 'problem'].map((name) => [`core/${name}`]),
  ['client'],
];

/** The only imports that are allowed between folders of the same row. */
const SIDEWAYS = {
  'jobs/webhooks': ['jobs/retry'],
  'jobs/inbound': ['jobs/webhooks'],
  'messaging/publish': ['messaging/delay', 'messaging/idempotency', 'messaging/schemas'],
  'messaging/management-api': ['messaging/publish', 'messaging/consume'],
  'messaging/rpc': ['messaging/publish', 'messaging/consume'],
  'messaging/browse': ['messaging/consume'],
  'messaging/delay': ['messaging/browse'],
  'messaging/consume': ['messaging/controls'],
  'messaging/topology': ['messaging/browse', 'messaging/consume', 'messaging/controls'],
  'messaging/subscribe': ['messaging/consume'],
};

const FOLDERS = ROWS.flat();

const foldersIn = (folder) =>
  readdirSync(new URL(`../src/${folder}`, import.meta.url), { withFileTypes: true })
    .filter((entry) => entry.isDirectory())
    .map(({ name }) => (folder ? `${folder}/${name}` : name));
const unplaced = foldersIn('')
  .flatMap((folder) => (FOLDERS.some((each) => each.startsWith(`${folder}/`)) ? foldersIn(folder) : folder))
  .find((folder) => !FOLDERS.includes(folder));
if (unplaced) throw new Error(`src/${unplaced} needs a place in scripts/layers.js`);

const AMQP = {
  group: ['amqplib', 'amqp-connection-manager', '@golevelup/*'],
  message: 'Only src/broker talks to the AMQP libraries.',
};
const FASTIFY = {
  group: ['fastify'],
  message: 'Only a controller may use the request and the reply.',
};

function patternsFor(folder, row) {
  const allowed = [folder, ...(SIDEWAYS[folder] ?? []), ...ROWS.slice(row + 1).flat()];
  // Imports are relative, so a folder is identified by the last segment of its path.
  const forbidden = FOLDERS.filter((other) => !allowed.includes(other)).map((other) => `${other.split('/').at(-1)}/`);
  const top = folder === 'cli' ? ['main\\.js'] : ['(main|gateway|app\\.module)\\.js'];
  const regex = `^\\.\\./(.*/)?(${[...forbidden, ...top].join('|')})`;
  const upwards = { regex, message: 'Imports point one way: see scripts/layers.js.' };
  return folder === 'broker' ? [upwards] : [upwards, AMQP];
}

const restrict = (files, patterns, ignores = []) => ({
  files,
  ignores,
  rules: { 'no-restricted-imports': ['error', { patterns }] },
});

/** The files of a feature that may handle HTTP requests and responses. */
const HTTP_SIDE = ['**/*.controller.ts', '**/*.decorators.ts', '**/*.http.ts'];

export const layerRules = [
  restrict(
    ['src/{gateway,app.module}.ts'],
    [{ regex: '^\\./(cli/|main)', message: 'Commands sit above the gateway.' }, AMQP],
  ),
  ...ROWS.flatMap((folders, row) =>
    folders.flatMap((folder) => {
      const [files, patterns] = [[`src/${folder}/**/*.{ts,tsx}`], patternsFor(folder, row)];
      const knowsNoHttp = /^(messaging|jobs|broker|stores|core)/.test(folder);
      return [restrict(files, patterns), ...(knowsNoHttp ? [restrict(files, [...patterns, FASTIFY], HTTP_SIDE)] : [])];
    }),
  ),
];

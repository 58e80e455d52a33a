import { defineConfig } from 'vitest/config';

export const withBroker = {
  globalSetup: 'test/support/global-setup.ts',
  // Most tests wait on a broker or a timer, so more files than cores is still quicker.
  maxWorkers: 5,
};

export const common = {
  // The built gateway is tested as Node loads it.
  server: { deps: { external: [/\/dist\//] } },
  // Files share nothing but modules, which are slow to load again for each.
  isolate: false,
  // Only a guard against hangs. A test that starts a broker or PGlite can take over a minute on a busy machine.
  testTimeout: 180_000,
  hookTimeout: 180_000,
  expect: { poll: { timeout: 30_000, interval: 80 } },
};

/** These start brokers, browsers or many gateways, and would take `npm test` past eight minutes. */
const HEAVY = [
  'test/{chaos,shipping,operations/console}/**',
  'test/broker/connections/{outages,cluster,tls}.test.ts',
  'test/messaging/subscribe/replays.test.ts',
  'test/auth/callers.test.ts',
  'test/cli/{handover,processes,start}.test.ts',
  'test/http/{large-bodies,limits,openapi}.test.ts',
  'test/jobs/schedules/{api,outages}.test.ts',
  'test/{metrics/prometheus,operations/tracing/tracing}.test.ts',
];

/**
 * These keep up a load, so they run one at a time after the others. With too little of the processor, a healthy
 * queue falls behind and its publishers are refused, or a replica misses its heartbeats and the broker drops it.
 */
const UNDER_LOAD = ['test/broker/publishing/{many,slow}-targets.test.ts', 'test/http/{many-clients,memory}.test.ts'];

/** `npm test` runs these, and their results do not depend on the broker's release. CI does not repeat them on another. */
const ANY_RELEASE = [
  'test/**/*.unit.test.ts',
  'test/{core,stores,jobs/inbound,messaging/idempotency,messaging/schemas}/**/*.test.ts',
  'test/auth/**/!(callers).test.ts',
  'test/jobs/schedules/runs.test.ts',
];

const EVERY_TEST = ['test/**/*.test.ts'];
const { globalSetup, maxWorkers } = withBroker;

const MODES = {
  unit: { ...common, include: ['test/**/*.unit.test.ts'] },
  test: { ...common, ...withBroker, include: EVERY_TEST, exclude: [...HEAVY, ...UNDER_LOAD] },
  all: {
    globalSetup,
    projects: [
      { name: 'any-release', include: ANY_RELEASE, maxWorkers },
      { name: 'each-release', include: EVERY_TEST, exclude: [...ANY_RELEASE, ...UNDER_LOAD], maxWorkers },
      { name: 'under-load', include: UNDER_LOAD, maxWorkers: 1, sequence: { groupOrder: 1 } },
    ].map((project) => ({ test: { ...common, ...project } })),
  },
};

export default defineConfig(({ mode }) => ({ test: MODES[mode] }));

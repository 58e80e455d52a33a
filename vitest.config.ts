import { defineConfig } from 'vitest/config';

export const withBroker = {
  globalSetup: 'test/support/global-setup.ts',
  // Most tests wait for a broker or a timer, so it is faster to run more files than there are cores.
  maxWorkers: 5,
};

export const common = {
  // Node loads the built gateway directly, so that the tests run it without Vitest's transforms.
  server: { deps: { external: [/\/dist\//] } },
  // Test files share only their modules, and reloading those for each file is slow.
  isolate: false,
  // These timeouts only catch hangs. A test that starts a broker or PGlite can take over a minute on a busy machine.
  testTimeout: 180_000,
  hookTimeout: 180_000,
  expect: { poll: { timeout: 30_000, interval: 80 } },
};

/** These tests start brokers, browsers or many gateways. With them, `npm test` would take over eight minutes. */
const HEAVY = [
  'test/{chaos,shipping,operations/console}/**',
  'test/broker/connections/{outages,cluster,tls}.test.ts',
  'test/messaging/browse/{search,stalled}.test.ts',
  'test/messaging/subscribe/{filtered-streams,in-browser,replays,shared-queue,stream-messages}.test.ts',
  'test/jobs/retry/selection.test.ts',
  'test/messaging/{controls/{outages,rate},consume/{many-workers,order/failover},idempotency/outages}.test.ts',
  'test/stores/database/**',
  'test/jobs/webhooks/controls.test.ts',
  'test/client/{runtimes,worker}.test.ts',
  'test/auth/callers.test.ts',
  'test/cli/{folder-lock,handover,processes,start}.test.ts',
  'test/http/{large-bodies,limits,openapi}.test.ts',
  'test/jobs/schedules/{api,outages,schedules}.test.ts',
  'test/{metrics/{prometheus,queues},operations/tracing/tracing}.test.ts',
];

/**
 * These tests generate sustained load, so they run one at a time after the others. When CPU time is short, a healthy
 * queue falls behind and its publishers are refused, or a replica misses heartbeats and the broker disconnects it.
 */
const UNDER_LOAD = [
  'test/broker/publishing/{many,slow}-targets.test.ts',
  'test/http/{many-clients,memory}.test.ts',
  'test/cli/commands/volume.test.ts',
];

/** These tests are part of `npm test` and do not depend on the RabbitMQ release, so CI runs them on only one. */
const ANY_RELEASE = [
  'test/**/*.unit.test.ts',
  'test/client/!(runtimes|worker).test.ts',
  'test/cli/commands/{usage,work}.test.ts',
  'test/{core,stores/redis,jobs/inbound,messaging/schemas}/**/*.test.ts',
  'test/messaging/idempotency/idempotency.test.ts',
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

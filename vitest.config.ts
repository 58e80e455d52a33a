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

/** These start brokers, browsers, many gateways or thousands of clients, and would take `npm test` past eight minutes. */
const HEAVY = [
  'test/{chaos,shipping,operations/console}/**',
  'test/broker/connections/{outages,cluster,tls}.test.ts',
  'test/broker/publishing/{many,slow}-targets.test.ts',
  'test/messaging/subscribe/replays.test.ts',
  'test/auth/callers.test.ts',
  'test/cli/{handover,processes,start}.test.ts',
  'test/http/{large-bodies,limits,many-clients,memory,openapi}.test.ts',
  'test/jobs/schedules/{api,outages}.test.ts',
  'test/{metrics/prometheus,operations/tracing/tracing}.test.ts',
];

export default defineConfig(({ mode }) => ({
  test:
    mode === 'unit'
      ? { ...common, include: ['test/**/*.unit.test.ts'] }
      : { ...common, ...withBroker, include: ['test/**/*.test.ts'], exclude: mode === 'all' ? [] : HEAVY },
}));

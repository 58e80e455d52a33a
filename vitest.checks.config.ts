import { defineConfig } from 'vitest/config';
import { common, withBroker } from './vitest.config.js';

const CHECKS = { image: 'shipping/image', upgrade: 'upgrade/*', cluster: 'cluster/*', test: 'shipping/package' };

// Checks of what is shipped. They need a package registry or a cluster, so they are apart from `npm test`.
export default defineConfig(({ mode }) => ({
  test: {
    ...common,
    // The cluster check starts a broker of its own, and needs no other server.
    ...(mode !== 'cluster' && withBroker),
    include: [`test/${CHECKS[mode]}.check.ts`],
    testTimeout: 900_000,
    // Two files must not build the same release at once.
    fileParallelism: false,
  },
}));

import { defineConfig } from 'vitest/config';
import { common, withBroker } from './vitest.config.js';

const CHECKS = { image: 'shipping/image', upgrade: 'upgrade/*', cluster: 'cluster/*', test: 'shipping/package' };

// Checks of the shipped artifacts. They need a package registry or a cluster, so they are not part of `npm test`.
export default defineConfig(({ mode }) => ({
  test: {
    ...common,
    // The cluster check starts its own broker and needs no other server.
    ...(mode !== 'cluster' && withBroker),
    include: [`test/${CHECKS[mode]}.check.ts`],
    testTimeout: 900_000,
    // Two files must not build the same release at once.
    fileParallelism: false,
  },
}));

import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

// Checks of what is shipped. They need a package registry, so they are apart from `npm test`.
export default defineConfig(({ mode }) => ({
  test: {
    ...base.test,
    include: [`test/shipping/${mode === 'image' ? 'image' : 'package'}.check.js`],
    testTimeout: 900_000,
  },
}));

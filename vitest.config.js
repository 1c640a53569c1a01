import { defineConfig } from 'vitest/config';

const project = (name, include, exclude, timeoutMs) => ({
  test: {
    name,
    include,
    exclude,
    testTimeout: timeoutMs,
    hookTimeout: timeoutMs,
    setupFiles: ['test/support/setup.ts'],
  },
});

export default defineConfig({
  test: {
    maxWorkers: 3,
    projects: [
      project('quick', ['test/**/*.test.ts'], ['test/slow/**', 'test/guest/**'], 120_000),
      project('slow', ['test/slow/**/*.test.ts'], [], 600_000),
      project('guest', ['test/guest/**/*.test.ts'], [], 900_000),
    ],
  },
});

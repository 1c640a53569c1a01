import { defineConfig } from 'vitest/config';
import { BaseSequencer } from 'vitest/node';

/** Each takes about half as long as its whole project, so neither may wait for a worker. */
const isLong = ({ moduleId }) => /\/guest\/(standby|hosts)\.test\.ts$/.test(moduleId);

class LongFirst extends BaseSequencer {
  async sort(files) {
    return (await super.sort(files)).toSorted((a, b) => isLong(b) - isLong(a));
  }
}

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
    sequence: { sequencer: LongFirst },
    projects: [
      project('quick', ['test/**/*.test.ts'], ['test/slow/**', 'test/guest/**'], 120_000),
      project('slow', ['test/slow/**/*.test.ts'], [], 600_000),
      project('guest', ['test/guest/**/*.test.ts'], [], 900_000),
    ],
  },
});

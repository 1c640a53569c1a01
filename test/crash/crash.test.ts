import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { run } from '../support/run.js';
import { BUILT_SOURCE } from './kit.js';
import { FLUSH_CALLS, FLUSH_MUTANTS } from './mutants.js';

const simulate = (...args) => run(process.execPath, [join(import.meta.dirname, 'simulate.js'), ...args]);

// test/slow/crash.test.ts runs more of each, and shows that the simulator can fail.
describe('the crash simulator', () => {
  it('finds nothing lost in seeded random runs', async () => {
    const { code, stdout } = await simulate('--crashes', '1000');
    expect(stdout).toMatch(/^\d{4} crashes in \d+ runs: no flushed write was lost/);
    expect(code).toBe(0);
  });

  it('finds nothing lost at any crash point of a short workload, or of its recovery', async () => {
    const { code, stdout } = await simulate('--sweeps', '1', '--first-seed', '5');
    expect(stdout).toMatch(/^\d{3,} crashes in \d+ runs: no flushed write was lost/);
    expect(code).toBe(0);
  });

  it('has a mutant for every flush in the engine and the format', () => {
    const files = [
      ...readdirSync(join(BUILT_SOURCE, 'engine'), { recursive: true }).map((file) => `engine/${file}`),
      ...['format', 'record-store', 'commit-mark'].map((name) => `nvram/${name}.js`),
    ];
    const calls = files
      .filter((file) => file.endsWith('.js'))
      .flatMap((file) => (readFileSync(join(BUILT_SOURCE, file), 'utf8').match(FLUSH_CALLS) ?? []).map(() => file));
    expect(calls.sort()).toEqual(FLUSH_MUTANTS.map(({ file }) => `${file}.js`).sort());
  });
});

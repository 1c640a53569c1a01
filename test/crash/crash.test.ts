import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { run } from '../support/run.js';
import { methodsOf, RULES } from './mutants.js';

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

  it('finds nothing lost in the store alone, with its checkpoints, moves, growth and conversion', async () => {
    const { code, stdout } = await simulate('--store', '--crashes', '10000');
    expect(stdout).toMatch(/^\d{5} crashes in \d+ runs: no flushed write was lost/);
    expect(code).toBe(0);
  });

  it('has a mutant for every flush in the engine and the store', async () => {
    const flushesIn = (text) =>
      text.match(/\b(driver\.commit|catalog\.save|backing\.flush|\w+\.flushSince)\(/g)?.length ?? 0;
    const built = join(import.meta.dirname, '..', '..', 'dist', 'src');
    // A warm list is only a hint, and the simulator runs no `replace`.
    const files = readdirSync(built, { recursive: true }).filter((file) =>
      /^(engine|store)\/(?!drivers|calibrate|succession|volumes\/warm-list).*\.js$/.test(file),
    );
    let covered = 0;
    // After a drain, the flush in `settle` has only trims left to cover, and they promise nothing.
    for (const path of new Set(['ArrayPort.settle', ...Object.values(RULES).map(([method]) => method)])) {
      const [owner, method] = path.split('.');
      covered += flushesIn(String((await methodsOf(owner))[method]));
    }
    expect(covered).toBe(files.reduce((sum, file) => sum + flushesIn(readFileSync(join(built, file), 'utf8')), 0));
  });
});

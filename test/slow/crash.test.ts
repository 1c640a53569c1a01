import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { RULES } from '../crash/mutants.js';
import { run } from '../support/run.js';

const simulate = (...args) => run(process.execPath, [join(import.meta.dirname, '../crash/simulate.js'), ...args]);

/** A broken promise, as opposed to a mutant that merely does not run. */
const BROKEN_PROMISE =
  /older than|never written there|damaged|stale clean page|not served|should (not )?be attached|not one of|no alarm|dirty after a drain|in flight together|still held|a slot never goes|got into a hold/;

describe('the crash simulator', () => {
  it.each([
    ['every crash point of short workloads on each medium', ['--sweeps', '4']],
    ['seeded random runs', ['--crashes', '4000', '--first-seed', '1000']],
  ])('finds nothing lost in %s', async (_, args) => {
    const { code, stdout } = await simulate(...args);
    expect(stdout).toMatch(/^\d{4,} crashes in \d+ runs: no flushed write was lost/);
    expect(code).toBe(0);
  });

  it.each(Object.keys(RULES))('fails without this rule: %s', async (name) => {
    const { code, stdout } = await simulate('--without', name, '--crashes', '20000');
    expect(stdout).toMatch(/^FAILED .* Replay: npm run test:crash -- --seed \d+/);
    expect(stdout.split('\n')[1]).toMatch(BROKEN_PROMISE);
    expect(code).toBe(1);
    // With the rule, the same run is sound.
    const [, seed, plan] = /--seed (\d+) --plan '(.*)'/.exec(stdout);
    expect((await simulate('--seed', seed, '--plan', plan)).stdout).toContain('no flushed write was lost');
  });
});

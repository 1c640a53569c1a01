import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { buildMutant, FLUSH_MUTANTS, RULE_MUTANTS } from '../crash/mutants.js';
import { run, scratchFolder } from '../support/run.js';

const simulate = (...args) => run(process.execPath, [join(import.meta.dirname, '../crash/simulate.js'), ...args]);

/** A broken promise, as opposed to a mutant that merely does not run. */
const BROKEN_PROMISE =
  /older than|never written there|damaged|not served|should (not )?be attached|not one of|no alarm|dirty after a drain|in flight together/;

describe('the crash simulator', () => {
  it.each([
    ['every crash point of short workloads on each medium', ['--sweeps', '4']],
    ['seeded random runs', ['--crashes', '4000', '--first-seed', '1000']],
  ])('finds nothing lost in %s', async (_, args) => {
    const { code, stdout } = await simulate(...args);
    expect(stdout).toMatch(/^\d{4,} crashes in \d+ runs: no flushed write was lost/);
    expect(code).toBe(0);
  });

  it.each([...FLUSH_MUTANTS.map((mutant) => ({ ...mutant, name: `without ${mutant.name}` })), ...RULE_MUTANTS])(
    'fails with this fault: $name',
    async (mutant) => {
      const engine = buildMutant(scratchFolder(), mutant);
      const { code, stdout } = await simulate(
        '--engine',
        engine,
        '--crashes',
        '5000',
        '--plan',
        JSON.stringify(mutant.plan),
      );
      expect(stdout).toMatch(/^FAILED .* Replay: npm run test:crash -- --seed \d+/);
      expect(stdout.split('\n')[1]).toMatch(BROKEN_PROMISE);
      expect(code).toBe(1);
    },
  );
});

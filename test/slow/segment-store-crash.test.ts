import { join } from 'node:path';
import { expect, it } from 'vitest';
import { run } from '../support/run.js';

// The usual plans seldom reach the store: here DRAM is one page, and every page that leaves it is admitted.
it('loses nothing in crashes, and brings no old data back, with the segment store in use', async () => {
  const plan = { slots: 40, dramPages: 1, settings: { policy: 'mynvm', 'admission-list': 'off' } };
  const simulator = join(import.meta.dirname, '../crash/simulate.js');
  const { code, stdout } = await run(process.execPath, [simulator, '--crashes', '600', '--plan', JSON.stringify(plan)]);
  expect(stdout).toMatch(/^\d{3,} crashes in \d+ runs: no flushed write was lost/);
  expect(code).toBe(0);
});

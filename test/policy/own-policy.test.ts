import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import example from '../../examples/neighbours-policy.js';
import { integer } from '../../src/base/setting.js';
import { definePolicy } from '../../src/policy/define-policy.js';
import { hibachi } from '../support/run.js';
import { testContract } from './contract.js';
import { Mirror } from './mirror.js';

// The example gets the source rather than the build, so that its errors are of the classes that the tests know.
vi.mock('hibachi-cache', () => import('../../src/policy/define-policy.js'));

describe('the example policy', () => {
  testContract(example, {}, 6);

  it('takes the pages after the least recent one along', () => {
    expect(new Mirror(example, 1, 4).write(10, 5, 137, 138, 900).writes.join(' ')).toBe('10,1 137,1');
  });

  it('runs in the simulator', async () => {
    const path = join(import.meta.dirname, '..', '..', 'examples', 'neighbours-policy.js');
    const input = Array.from({ length: 100 }, (_, page) => `${page},host,0,Write,${page * 4096},4096,1\n`).join('');
    const result = await hibachi(['simulate', '-', '--policy', path, '--cache', '512K', '--json'], { input });
    expect(result.code, result.stderr).toBe(0);
    expect(JSON.parse(result.stdout).runs).toMatchObject([{ policy: 'neighbours', pagesWrittenBack: 64 }]);
  });
});

it('definePolicy hands a policy its parsed settings, and applies its OBP target', () => {
  const clean = vi.fn();
  const settings = { depth: { type: integer(1, 9), default: '3', help: 'Depth' } };
  const definition = definePolicy({ name: 'mine', summary: '', settings, defaultObp: 0, clean });
  const mirror = new Mirror(definition, 1, 4, { depth: '7' }).read(1, 2, 3);
  expect(clean.mock.calls[0][0].settings).toEqual({ depth: 7 });
  expect(mirror.counters).toMatchObject({ cleanAdmitted: 0, cleanRefused: 2 });
});

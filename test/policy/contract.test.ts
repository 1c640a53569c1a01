import { describe, expect, it } from 'vitest';
import { UsageError } from '../../src/base/errors.js';
import { findPolicy, POLICIES } from '../../src/policy/registry.js';
import { testContract } from './contract.js';

// The plain cache is a reference with no tiers to hold to. test/simulate/disk-time.test.ts has its rules.
describe.each(POLICIES.filter(({ name }) => name !== 'lru'))('$name', (definition) => testContract(definition));

describe.each([
  { prediction: 'off' },
  { reaction: 'off' },
  { adjustment: 'off' },
  { transformation: 'off' },
  { replication: 'on' },
  { 'run-threshold': '1', 'aging-threshold': '1', 'obp-window': '64' },
])('hibachi with %j', (settings) => testContract(findPolicy('hibachi'), settings, 12));

describe('the registry', () => {
  it('finds a policy however its name is typed', () => {
    expect(findPolicy(' Hybrid-LRU ').name).toBe('hybrid-lru');
  });

  it('lists the policies when a name is unknown', () => {
    expect(() => findPolicy('fifo')).toThrow(UsageError);
    expect(() => findPolicy('fifo')).toThrow(/"fifo".*hibachi, .*hybrid-lru/);
  });
});

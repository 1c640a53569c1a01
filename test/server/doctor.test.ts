import { describe, expect, it } from 'vitest';
import { examine } from '../../src/server/doctor.js';
import { settleDram } from '../../src/server/dram.js';
import { sampleStatus } from './sample-status.js';

const GIB = 2 ** 30;
const ARRAY = {
  device: '/dev/md0',
  level: 'raid5',
  state: 'ok',
  summary: 'ok',
  raidDisks: 6,
  chunkBytes: 2 ** 19,
  stripeCacheRows: 2048,
  writeHole: false,
};

function faults({ array = {}, cache = {}, device = {}, ...host } = {}) {
  const status = sampleStatus({
    running: false,
    cacheBytes: GIB,
    device: { durable: true, persistence: 'fdatasync', ...device },
  });
  const facts = {
    memory: { bytes: 8 * GIB, limitedBy: 'cgroup' },
    missingTools: [],
    arrays: [{ ...ARRAY, ...array }],
    cache: {
      path: 'c',
      status,
      redundancy: { state: 'redundant', reason: '' },
      backings: [{ volume: 'v', exposures: [] }],
      ...cache,
    },
    ...host,
  };
  return examine(facts).filter(({ level }) => level !== 'ok');
}

describe('doctor', () => {
  it('finds no fault with a good host', () => expect(faults()).toEqual([]));

  it.each([
    ['persistence', 'fail', { device: { durable: false } }, /format a cache on a drive/],
    ['mirror', 'warn', { cache: { redundancy: { state: 'single', reason: 'one' } } }, /RAID1/],
    ['dax', 'warn', { cache: { onPersistentMemory: true } }, /-o dax/],
    ['dax', 'warn', { device: { persistence: 'fdatasync on DAX (libpmem is not installed)' } }, /libpmem1/],
    ['memory', 'fail', { cache: { wantedDramBytes: 9 * GIB } }, /cgroup's memory limit, or give a smaller --dram/],
    ['privacy', 'warn', { cache: { openToOthers: true } }, /chmod 600/],
    [
      'backing',
      'fail',
      { cache: { backings: [{ volume: 'v', problem: 'it is missing. Bring it back' }] } },
      /^Bring it back$/,
    ],
    ...Object.entries({
      'no-rule': /install .*63-zz-hibachi.rules/,
      'late-rule': /move its UUIDs/,
      'uuid-search': /EVALUATE=udev/,
      table: /remove that line/,
      lvm: /global_filter/,
      md: /DEVICE line/,
    }).map(([way, fix]) => [
      'backing',
      'warn',
      { cache: { backings: [{ volume: 'v', exposures: [{ way, path: 'p' }] }] } },
      fix,
    ]),
    ['array', 'warn', { array: { state: 'degraded', faultBelow: '/dev/md7' } }, /raid status \/dev\/md7/],
    ['array', 'warn', { array: { state: 'degraded' } }, /replace/],
    ['array', 'fail', { array: { state: 'inactive' } }, /mdadm --run/],
    [
      'stripe-cache',
      'warn',
      { array: { stripeCacheRows: 256 } },
      /echo 2048 > \/sys\/block\/md0\/md\/stripe_cache_size.*48 MiB/,
    ],
    ['write-hole', 'warn', { array: { writeHole: true } }, /^mdadm --grow \S+ --consistency-policy=ppl/],
    [
      'write-hole',
      'warn',
      { array: { writeHole: true, consistencyPolicy: 'bitmap' } },
      /--bitmap=none && .*=ppl; or .*--bitmap=none && mdadm --readonly .*--add-journal/,
    ],
    ['write-hole', 'warn', { array: { writeHole: true, level: 'raid6' } }, /^add a journal/],
    ['array', 'fail', { array: { state: 'failed', journalLost: true } }, /--remove failed.*--add-journal/],
    ['tools', 'warn', { missingTools: ['nbdinfo'] }, /libnbd-bin/],
  ])('reports %s as %s, with its fix, case %#', (check, level, changes, fix) => {
    expect(faults(changes)).toEqual([{ check, level, finding: expect.any(String), fix: expect.stringMatching(fix) }]);
  });
});

describe('DRAM', () => {
  it("defaults to a quarter of the available memory, and at most the cache's size", () => {
    const memory = { bytes: 8 * GIB, limitedBy: 'host' };
    expect([settleDram(16 * GIB, undefined, memory), settleDram(GIB, undefined, memory)]).toEqual([2 * GIB, GIB]);
  });

  it('is not blamed when the tables alone do not fit', () => {
    expect(() => settleDram(1024 * GIB, undefined, { bytes: GIB, limitedBy: 'host' })).toThrow(
      /has 1 GiB.*smaller cache/,
    );
  });
});

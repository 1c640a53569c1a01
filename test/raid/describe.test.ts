import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { formatArray } from '../../cli/raid-view.js';
import { describeArrays, describeDevice } from '../../raid/describe.js';
import { redundancyOf } from '../../raid/redundancy.js';
import { stripeEndAfter } from '../../src/block/geometry.js';
import { FakeSysfs } from './fake-sysfs.js';

const STRIPE_SECTORS = 5120;

function described(build) {
  const sysfs = new FakeSysfs();
  return describeDevice(sysfs.device(build(sysfs)), sysfs);
}

const healthOf = (...array) => described((sysfs) => sysfs.array('md0', ...array)).health;

describe('geometry', () => {
  it.each([
    ['raid0', 4, 0, 0, 4],
    ['raid4', 4, 0, 5, 3],
    ['raid5', 6, 2, 5, 5],
    ['raid6', 6, 2, 6, 4],
    ['raid10', 6, 0x102, 10, 3],
    ['raid10', 6, 0x103, 10, 2],
    ['raid10', 5, 0x102, 10, 5],
    ['raid10', 4, 0x201, 10, 4],
  ])('of a %s of %i in layout %i', (word, members, layout, level, dataDisks) => {
    const { geometry } = described((sysfs) => sysfs.array('md0', word, members, { layout }));
    expect(geometry).toEqual({ level, dataDisks, chunkBytes: 524288, offsetBytes: 0 });
  });

  it('is absent for a mirror, which still has a health', () => {
    const mirror = described((sysfs) => sysfs.array('md0', 'raid1', 2, { chunk_size: 0 }));
    expect(mirror).toMatchObject({ geometry: undefined, health: { state: 'ok', writeHole: false } });
  });

  it('finds no array under a plain disk', () => {
    expect(described((sysfs) => sysfs.partition(sysfs.disk('sda'), 2048))).toBeUndefined();
  });

  it('is where a reshape ends', () => {
    const reshape = { raid_disks: '6 (5)', chunk_size: '65536 (524288)', reshape_position: 4096 };
    const { geometry, health } = described((sysfs) => sysfs.array('md0', 'raid5', 6, reshape));
    expect(geometry).toMatchObject({ dataDisks: 5, chunkBytes: 65536 });
    expect(health).toMatchObject({
      reshapingFrom: { raidDisks: 5, chunkBytes: 524288 },
      summary: 'ok, reshape paused',
    });
  });

  it('puts stripe boundaries where the array has them, through a partition and a volume', () => {
    const pages = fc.integer({ min: 1, max: 2 ** 34 }).map((count) => count * 8);
    const property = fc.property(pages, pages, pages, (partitionStart, early, late) => {
      const { geometry } = described((sysfs) => {
        const partition = sysfs.partition(sysfs.array('md0', 'raid5', 6), partitionStart);
        return sysfs.volume('dm-0', [
          [early, partition, early + late + 8],
          [early + 8, partition, late],
        ]);
      });
      // The second segment is the longer one, so its stripes count.
      const boundary = stripeEndAfter(geometry, early * 512) / 512;
      expect((boundary - early + late + partitionStart) % STRIPE_SECTORS).toBe(0);
      expect(geometry.offsetBytes).toBeGreaterThanOrEqual(0);
    });
    fc.assert(property, { seed: 5, numRuns: 25 });
  });

  it('warns only when the segments of a volume do not line up', () => {
    const extended = (gap) =>
      described((sysfs) => {
        const array = sysfs.array('md0', 'raid5', 6);
        return sysfs.volume('dm-0', [
          [3 * 8192, array, 2048],
          [8192, array, 2048 + 3 * 8192 + gap],
        ]);
      });
    expect(extended(STRIPE_SECTORS).warning).toBeUndefined();
    expect(extended(8192)).toMatchObject({ geometry: { offsetBytes: 2 ** 20 }, warning: expect.stringMatching(/75%/) });
  });

  it('is withheld, with the reason, where it would be wrong', () => {
    const array = (sysfs) => sysfs.array('md0', 'raid5', 6);
    const cases = {
      'inside a 4 KiB row': (sysfs) => sysfs.partition(array(sysfs), 63),
      'is a thin volume': (sysfs) => sysfs.volume('dm-0', ['0 8192 thin 253:2 1'], [array(sysfs)]),
      'install dmsetup': (sysfs) => sysfs.volume('dm-0', [''], [array(sysfs)]),
    };
    for (const [reason, build] of Object.entries(cases)) {
      expect(described(build)).toEqual({ health: expect.anything(), warning: expect.stringContaining(reason) });
    }
  });
});

describe('health', () => {
  const [ok, bad] = ['in_sync', 'faulty,write_error'];

  it.each([
    ['raid5', [ok, ok, ok], 'ok'],
    ['raid5', [ok, bad, ok], 'degraded'],
    ['raid5', [bad, bad, ok], 'failed'],
    ['raid6', [bad, bad, ok, ok], 'degraded'],
    ['raid1', [bad, bad, ok], 'degraded'],
    ['raid10', [ok, bad, bad, ok], 'degraded'],
    ['raid10', [ok, ok, bad, bad], 'failed'],
  ])('of a %s with %j is %s', (level, members, state) => {
    expect(healthOf(level, members, { layout: 0x102 }).state).toBe(state);
  });

  it('follows a rebuild', () => {
    const { health } = described((sysfs) => {
      const sync = { sync_action: 'recover', sync_completed: '2048000 / 8192000', sync_speed: 25600 };
      sysfs.array('md0', 'raid5', [ok, 'spare', ok], sync);
      sysfs.member('md0', 'spare', 'none');
      return 'md0';
    });
    expect(health.members.map(({ state }) => state)).toEqual(['active', 'rebuilding', 'active', 'spare']);
    expect(health.summary).toBe('degraded, 1 of 3 members missing, recover at 25.0%, 2 min left');
  });

  it('shows a resync that waits for another array', () => {
    expect(healthOf('raid5', 3, { sync_action: 'resync', sync_completed: 'delayed' }).summary).toBe(
      'ok, resync waiting',
    );
  });

  it('knows which consistency policies close the write hole', () => {
    const holes = ['resync', 'bitmap', 'ppl', 'journal'].map(
      (policy) => healthOf('raid5', 3, { consistency_policy: policy }).writeHole,
    );
    expect(holes).toEqual([true, true, false, false]);
  });

  it.each([
    [['journal'], 'ok'],
    [['in_sync,journal'], 'ok'],
    [['faulty,journal'], 'failed, journal lost'],
    [[], 'failed, journal lost'],
  ])('with the journal %j is %s', (journals, summary) => {
    const { health } = described((sysfs) => {
      sysfs.array('md0', 'raid5', 3, { consistency_policy: 'journal' });
      for (const state of journals) sysfs.member('md0', state, 'journal');
      return 'md0';
    });
    expect(health.summary).toBe(summary);
  });

  it('is that of the worst array under a volume', () => {
    const { health } = described((sysfs) =>
      sysfs.volume('dm-0', [
        [8192, sysfs.array('md0', 'raid5', 3), 0],
        [8192, sysfs.array('md1', 'raid5', [ok, ok, bad]), 0],
      ]),
    );
    expect(health).toMatchObject({ device: '/dev/md1', state: 'degraded' });
    expect(formatArray({ health })).toContain('mdadm /dev/md1 --add DISK');
  });

  it.each([
    ['raid0', [ok, ok, ok], 'ok'],
    ['raid0', [ok, bad, ok], 'degraded'],
    ['raid0', [ok, bad, bad], 'failed'],
    ['raid1', [ok, bad, bad], 'degraded'],
  ])('of a %s over a RAID5 with %j is %s, through any stack', (level, members, state) => {
    const layers = fc.array(fc.constantFrom('partition', 'volume', 'array'), { maxLength: 3 });
    const property = fc.property(layers, layers, (between, above) => {
      const { health } = described((sysfs) => {
        const wrap = (device, layer) => {
          const name = `layer${sysfs.folders.size}`;
          if (layer === 'array') return sysfs.stack(name, 'linear', [device]);
          return layer === 'volume' ? sysfs.volume(name, [[8192, device, 0]]) : sysfs.partition(device, 2048);
        };
        const legs = [sysfs.array('md1', 'raid5', 3), between.reduce(wrap, sysfs.array('md2', 'raid5', members))];
        return above.reduce(wrap, sysfs.stack('md0', level, legs));
      });
      expect([health.state, health.faultBelow]).toEqual([state, state === 'ok' ? undefined : '/dev/md2']);
    });
    fc.assert(property, { seed: 3, numRuns: 12 });
  });

  it('lists inactive arrays, and not stopped ones', () => {
    const sysfs = new FakeSysfs();
    sysfs.array('md10', '', ['spare'], { array_state: 'inactive', raid_disks: '', degraded: '' });
    sysfs.array('md2', 'raid5', 3);
    sysfs.array('md3', '', 0, { array_state: 'clear' });
    const states = describeArrays([], sysfs).map(({ health }) => `${health.device} ${health.summary}`);
    expect(states).toEqual(['/dev/md2 ok', '/dev/md10 inactive']);
  });
});

describe('redundancy of a cache device', () => {
  const legs = (sysfs) => [sysfs.disk('pmem0'), sysfs.disk('pmem1')];
  const spanning = (sysfs) => [sysfs.array('md0', 'raid1', 2), sysfs.disk('sda')].map((device) => [8, device, 0]);

  it.each([
    ['single', (sysfs) => sysfs.partition(sysfs.disk('nvme0n1'), 2048)],
    ['single', (sysfs) => sysfs.array('md0', 'raid0', 2)],
    ['single', (sysfs) => sysfs.volume('dm-0', spanning(sysfs))],
    ['single', (sysfs) => sysfs.volume('dm-0', ['0 8 raid raid0_meta 1 128 2 - 8:1 - 8:2'], legs(sysfs))],
    ['redundant', (sysfs) => sysfs.volume('dm-0', ['0 8 raid raid1 1 0 2 - 8:1 - 8:2'], legs(sysfs))],
    ['redundant', (sysfs) => sysfs.partition(sysfs.array('md0', 'raid1', 2), 2048)],
    ['degraded', (sysfs) => sysfs.array('md0', 'raid1', ['in_sync', 'faulty'])],
    ['unknown', (sysfs) => sysfs.volume('dm-0', [''], legs(sysfs))],
  ])('is %s in case %#', (state, build) => {
    const sysfs = new FakeSysfs();
    expect(redundancyOf(sysfs.device(build(sysfs)), sysfs).state).toBe(state);
  });
});

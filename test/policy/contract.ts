import { expect, it } from 'vitest';
import { UsageError } from '../../src/base/errors.js';
import { pageKey } from '../../src/block/page.js';
import { Random } from '../../src/base/random.js';
import { DEMAND, PREFETCH, READ_AHEAD, STREAM } from '../../src/policy/contract/intent.js';
import { NO_ENTRY } from '../../src/policy/contract/policy.js';
import { Mirror, range } from './mirror.js';

/** Places where arithmetic on keys goes wrong: 0, a run's limit, 2^31, 2^32, a volume's end, and the top. */
const BASES = [0, 16384 - 20, 2 ** 31 - 20, 2 ** 32 - 20, 2 ** 33 - 20, pageKey(1, 0) - 20, 2 ** 52 - 200];
const SIZES = [
  [1, 1],
  [1, 7],
  [7, 1],
  [2, 2],
  [5, 30],
  [40, 24],
];
const GEOMETRIES = [
  undefined,
  { level: 5, chunkBytes: 8192, dataDisks: 3, offsetBytes: 4608 },
  { level: 0, chunkBytes: 512, dataDisks: 1, offsetBytes: 0 },
  { level: 6, chunkBytes: 2 ** 30, dataDisks: 12, offsetBytes: 2 ** 20 },
];

function accessCounts({ pageReads, pageWrites, readHits, writeHits }) {
  return [pageReads, pageWrites, readHits, writeHits];
}

/** Drives the whole interface at random, the array's geometry changing underneath, and checks each answer. */
function exercise(definition, settings, seed, steps) {
  const random = new Random(seed);
  const [dramPages, nvramPages] = SIZES[seed % SIZES.length];
  let geometry = random.pick(GEOMETRIES);
  const mirror = new Mirror(definition, dramPages, nvramPages, settings, () => geometry);
  const { policy, counters } = mirror;
  const bases = [random.pick(BASES), random.pick(BASES)];
  const spread = 2 + random.below(Math.min(180, 3 * (dramPages + nvramPages)));
  const writeShare = random.pick([0.1, 0.5, 0.9]);
  const expected = [0, 0, 0, 0];
  let held = false;
  const check = (condition, what) => condition || expect.fail(`seed ${seed}: ${what}`);

  const access = (key) => {
    const kind = Number(random.chance(writeShare));
    const intent = random.chance(0.7) ? DEMAND : random.pick([STREAM, READ_AHEAD, PREFETCH]);
    const runPages = random.pick([1, 20, 500]);
    policy.beginRequest?.({ intent: intent === STREAM ? STREAM : DEMAND, runPages, missMs: 8, pageMs: 0.02 });
    for (const page of range(key, random.chance(0.2) ? 1 + random.below(16) : 1)) {
      if (kind === 0 && (intent === READ_AHEAD || intent === PREFETCH)) {
        mirror.readFor(intent, page);
        continue;
      }
      expected[kind]++;
      expected[2 + kind] += Number(mirror.page(page) !== undefined);
      if (kind === 0) mirror.readFor(intent, page);
      else if (intent === DEMAND) mirror.write(page);
      else mirror.writeThrough(page);
    }
  };
  const others = [
    (key) => {
      const writes = mirror.writes.length;
      mirror.forget(key);
      check(!mirror.page(key) && policy.find(key) === NO_ENTRY && mirror.writes.length === writes, 'forget');
    },
    (key) => mirror.restoreDirty(key),
    (key) => {
      const events = mirror.dropped.length + mirror.writes.length;
      mirror.restoreClean(key);
      check(mirror.dropped.length + mirror.writes.length === events, 'restoreClean evicts nothing');
    },
    (key) => {
      policy.clean(key);
      check(!mirror.page(key)?.dirty, 'clean');
    },
    () => {
      const { dirtyPages } = policy.gauges();
      check(policy.cleanNext() === dirtyPages > 0, 'cleanNext tells whether a page was dirty');
      check(policy.gauges().dirtyPages < Math.max(1, dirtyPages), 'cleanNext makes progress');
    },
    () => mirror.resize(random.chance(0.6) ? nvramPages : 1 + random.below(nvramPages)),
    () => policy.setObpTarget(random.pick([undefined, undefined, 0, 10, 400, 'miss-cost'])),
    () => policy.holdAdmissions((held = random.chance(0.3))),
    () => (geometry = random.pick(GEOMETRIES)),
  ];

  for (let step = 0; step < steps; step++) {
    const key = random.pick(bases) + random.below(spread);
    const admitted = mirror.cleanIntoNvram;
    policy.advanceTo?.(step);
    (random.chance(0.8) ? access : random.pick(others))(key);
    check(!held || mirror.cleanIntoNvram === admitted, 'no clean page enters NVRAM while admissions are held');
    if (step % 8 === 0) mirror.audit();
  }
  mirror.drain();
  mirror.audit();
  expect(mirror.contents().dirty).toEqual([]);
  expect(accessCounts(counters)).toEqual(expected);
  expect(counters.dramReadHits + counters.nvramReadHits).toBe(counters.readHits);
  expect(counters.pagesWrittenBack + counters.pagesDrained).toBe(mirror.writes.reduce((sum, [, n]) => sum + n, 0));
  expect(counters.cleanAdmitted).toBe(mirror.cleanIntoNvram);
  expect(counters.readAheadUsed + counters.readAheadWasted).toBeLessThanOrEqual(counters.readAheadPages);
  expect(policy.counters).toBe(counters);
  return mirror;
}

/** What every policy must do, with these settings. */
export function testContract(definition, settings = {}, seeds = 24) {
  it('keeps the contract under random use of its whole interface', () => {
    for (let seed = 0; seed < seeds; seed++) exercise(definition, settings, seed, 500);
  });

  it('is deterministic', () => {
    const [first, second] = [0, 1].map(() => exercise(definition, settings, 5, 300));
    expect([second.writes, second.dropped, second.counters]).toEqual([first.writes, first.dropped, first.counters]);
  });

  it('keeps pages apart that differ only in their high bits', () => {
    const keys = [7, 7 + 2 ** 32, 7 + 2 ** 33, pageKey(1, 7), pageKey(4095, 7)];
    const mirror = new Mirror(definition, 64, 64, settings).write(...keys);
    mirror.drain();
    expect(mirror.counters.writeHits).toBe(0);
    expect(mirror.writes.sort(([a], [b]) => a - b)).toEqual(keys.map((key) => [key, 1]));
  });

  it('never joins two volumes in one write', () => {
    const mirror = new Mirror(definition, 64, 64, settings).write(...range(pageKey(1, 0) - 16, 32));
    mirror.drain();
    expect(mirror.writes.map(([key]) => key)).toContain(pageKey(1, 0));
  });

  it('hits a small working set, and writes each of its pages once', () => {
    const mirror = new Mirror(definition, 64, 64, settings);
    for (let round = 0; round < 20; round++) mirror.read(...range(0, 8)).write(...range(100, 8));
    mirror.drain();
    expect(mirror.counters.readHits).toBeGreaterThanOrEqual(8 * 18);
    expect(mirror.counters).toMatchObject({ writeHits: 8 * 19, pagesWrittenBack: 0, pagesDrained: 8 });
  });

  it('has about one entry for each page', () => {
    expect(new Mirror(definition, 300, 700, settings).policy.entryLimit).toBeLessThanOrEqual(1016);
  });

  it('names a setting that it cannot parse, and ignores those of others', () => {
    for (const key of ['obp', ...Object.keys(definition.settings)]) {
      const create = () => new Mirror(definition, 4, 4, { ...settings, [key]: 'plenty' });
      expect(create).toThrow(UsageError);
      expect(create).toThrow(key);
    }
    expect(new Mirror(definition, 4, 4, { ...settings, 'not-mine': 'x' }).write(1).counters.pageWrites).toBe(1);
  });
}

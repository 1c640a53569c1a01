import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, it } from 'vitest';
import { hibachi } from '../support/run.js';
import { describeWith, TRACES } from '../support/tools.js';

/** From an independent model: read hits, write hits, pages written back, and model seconds serial and batched. */
const SUITE = [
  ['hm_0_head20560.csv', 2, [3278, 3126, 4364, 36.9, 27.1], [2659, 3233, 4320, 53.8, 28.2]],
  ['hm_0_head20560.csv', 8, [6042, 3561, 3719, 26.9, 17.1], [3861, 3875, 2953, 44.9, 17.2]],
  ['rsrch_1.csv', 2, [24, 4163, 38010, 174.8, 110.5], [32, 4029, 38358, 396.7, 124.1]],
  ['rsrch_1.csv', 8, [30, 10027, 31522, 80.2, 41.2], [124, 6272, 36142, 381.7, 78.1]],
  ['src1_0_head10000.csv', 2, [0, 201, 16603, 117.0, 61.3], [0, 210, 16586, 200.1, 62.1]],
  ['src1_0_head10000.csv', 8, [0, 1067, 15135, 94.2, 35.8], [0, 979, 15283, 192.6, 36.0]],
  ['cloudPhysicsIO.csv', 8, [21101, 75863, 581856, 2206.1, 355.9], [38435, 79292, 576899, 4992.6, 356.9]],
  ['cloudPhysicsIO.csv', 64, [67395, 109549, 561664, 314.9, 139.1], [61652, 84271, 565623, 4948.1, 186.9]],
  ['cloudPhysicsIO.csv', 256, [147474, 176307, 539286, 191.3, 80.1], [156292, 112441, 539697, 4933.5, 121.6]],
];

/** A quarter of each trace's unique pages. */
const DEVICE_MIB = {
  'hm_0_head20560.csv': 29,
  'cloudPhysicsIO.csv': 263,
  'blkparse_ext4.txt': 310,
  'fiu_cheetah.blkparse': 9,
  'prxy_0_head20000.csv': 3,
  'rsrch_1.csv': 29,
  'src1_0_head10000.csv': 13,
};

async function simulate(policies, file, cacheMib) {
  const flags = ['--policy', policies.join(), '--cache', `${cacheMib}M`, '--obp', 'off', '--json'];
  const { stdout } = await hibachi(['simulate', join(TRACES, file), ...flags]);
  const { runs } = JSON.parse(stdout);
  return policies.map((policy) => runs.find((run) => run.policy === policy));
}

function expectCounts(result, expected, shareOfAccesses) {
  const slack = shareOfAccesses * (result.pageReads + result.pageWrites);
  ['readHits', 'writeHits', 'pagesWrittenBack'].forEach((counter, index) => {
    expect(Math.abs(result[counter] - expected[index]), counter).toBeLessThanOrEqual(slack);
  });
}

describeWith(['HIBACHI_TRACES'], 'policies on public traces', () => {
  const cells = [];
  const cellOf = (file, cacheMib) => cells[SUITE.findIndex((row) => row[0] === file && row[1] === cacheMib)];
  beforeAll(async () => {
    for (const [file, cacheMib] of SUITE) {
      cells.push(await simulate(['hibachi', 'hybrid-lru', 'stripe', 'hybrid-arc'], file, cacheMib));
    }
  });

  it.for(SUITE)('match the independent model on %s at %d MiB', (row) => {
    row.slice(2).forEach((expected, index) => {
      const run = cellOf(row[0], row[1])[index];
      expectCounts(run, expected, 0.01);
      expect(Math.abs(run.serial.modelSeconds / expected[3] - 1), `${run.policy}, serial`).toBeLessThan(0.05);
      expect(Math.abs(run.batched.modelSeconds / expected[4] - 1), `${run.policy}, batched`).toBeLessThan(0.05);
    });
  });

  it("match the authors' simulator with the baselines", () => {
    const rows = readFileSync(join(TRACES, 'authors-simulator-results.csv'), 'utf8').trim().split('\n');
    const baselines = rows.map((row) => row.split(',')).filter(([, , policy]) => policy.startsWith('hybrid-'));
    expect(baselines).toHaveLength(12);
    for (const [file, tierPages, policy, , , ...counts] of baselines) {
      const run = cellOf(file, tierPages / 128).find((candidate) => candidate.policy === policy);
      expectCounts(run, counts.map(Number), 0.01);
    }
  });

  it('show stripe at half the disk time of hibachi, worse nowhere, and with more read hits', () => {
    let [product, hitRateLead] = [1, 0];
    for (const [paper, lru, stripe] of cells) {
      const cost = stripe.diskSeconds / paper.diskSeconds;
      expect(cost).toBeLessThan(1);
      expect(stripe.batched.modelSeconds).toBeLessThan(paper.batched.modelSeconds);
      product *= cost;
      hitRateLead += (stripe.readHits - Math.max(paper.readHits, lru.readHits)) / Math.max(1, stripe.pageReads);
    }
    expect(product ** (1 / cells.length)).toBeLessThan(0.5);
    expect(hitRateLead).toBeGreaterThan(0);
  });

  it("show the default at 1.8× less disk time than the plain cache, and at no trace's cost", async () => {
    let product = 1;
    for (const [file, deviceMib] of Object.entries(DEVICE_MIB)) {
      const sizes = ['--dram', `${deviceMib * 128}K`, '--nvram', `${deviceMib}M`, '--set', 'reserve=on'];
      const { stdout } = await hibachi(['simulate', join(TRACES, file), '--policy', 'lru,stripe', ...sizes, '--json']);
      const [plain, stripe] = JSON.parse(stdout).runs.map((run) => run.diskSeconds);
      expect(plain / stripe, file).toBeGreaterThan(1);
      product *= plain / stripe;
    }
    expect(product ** (1 / Object.keys(DEVICE_MIB).length)).toBeGreaterThan(1.8);
  });
});

// What the default cache saves in modelled disk time, and that it costs next to nothing where there is nothing to save.
import { describe, expect, it } from 'vitest';
import { generateTrace } from '../../replay/generate/generate.js';
import { predictUncached } from '../../replay/live/workload.js';
import { simulateTrace } from '../../replay/simulate/job.js';
import { planRuns } from '../../replay/simulate/plan.js';
import { MIB } from './support.js';

const KIB = 1024;

async function run(trace, policies, nvramBytes) {
  const sizes = [{ dramBytes: nvramBytes / 8, nvramBytes }];
  const jobs = (await planRuns({ policies, sizes, settings: { reserve: ['on'] } })).map((plan) => ({ plan }));
  return (await simulateTrace(trace, jobs)).runs;
}

describe('random reads', () => {
  it.each([4, 64])('of %d KiB, over 100 times the cache, cost within 3% of no cache', async (kib) => {
    const options = { workload: 'uniform', readShare: 1, requestBytes: kib * KIB, requests: 10_000 };
    const trace = generateTrace({ ...options, sizeBytes: 900 * MIB });
    const [stripe] = await run(trace, ['stripe'], 8 * MIB);
    expect(stripe.diskSeconds / (await predictUncached(trace, {})).diskSeconds).toBeLessThan(1.03);
  });

  it('that are long, in a small volume, are not taken for runs, nor widened for hits that never come', async () => {
    const trace = generateTrace({ workload: 'ycsb-e', requests: 12_000, sizeBytes: 256 * MIB });
    const [plain, stripe] = await run(trace, ['lru', 'stripe'], 32 * MIB);
    expect(stripe.arrayBytesRead / plain.arrayBytesRead).toBeLessThan(1.15);
    expect(stripe.diskSeconds / plain.diskSeconds).toBeLessThan(1.02);
  });
});

it.each(['server', 'zipf'])("takes under two thirds of the plain cache's time on %s", async (workload) => {
  const trace = generateTrace({ workload, requests: 20_000, sizeBytes: 256 * MIB });
  const [plain, stripe] = await run(trace, ['lru', 'stripe'], 8 * MIB);
  expect(stripe.diskSeconds / plain.diskSeconds).toBeLessThan(2 / 3);
});

it('sorts a drain as a whole, as the server does, in whatever order the policy lets go', async () => {
  const trace = generateTrace({ workload: 'uniform', readShare: 0, requests: 1000, sizeBytes: 64 * MIB });
  const [stripe, byAge] = await run(trace, ['stripe', 'hybrid-lru'], 8 * MIB);
  expect([byAge.pagesWrittenBack, byAge.diskSeconds]).toEqual([0, stripe.diskSeconds]);
});

import { describe, expect, it } from 'vitest';
import { shuffle, Zipf } from '../../replay/generate/distributions.js';
import { generateTrace, WORKLOADS } from '../../replay/generate/generate.js';
import { Random } from '../../src/base/random.js';
import { requestsOf } from './samples.js';

const generate = (workload, options) => requestsOf(generateTrace({ workload, requests: 10_000, ...options }));
const shareOf = (items, test) => items.filter(test).length / items.length;
const isRead = ([kind]) => kind === 'read';

describe.each(WORKLOADS.map(({ name }) => name))('%s', (name) => {
  it('follows from its seed', async () => {
    const [first, again, other] = await Promise.all(
      [1, 1, 2].map(async (seed) => (await generate(name, { seed, requests: 200 })).join()),
    );
    expect(again).toBe(first);
    expect(other).not.toBe(first);
  });

  it.each([4096, 13_000, 2 ** 20, 30e12])('stays inside %d bytes', async (sizeBytes) => {
    const requests = await generate(name, { sizeBytes, requests: 1001 });
    expect(requests).toHaveLength(1001);
    expect(
      requests.filter(([, , at, length]) => !(at >= 0 && at % 4096 === 0 && length > 0 && at + length <= sizeBytes)),
    ).toEqual([]);
  });
});

it.each([0, 0.5, 0.99, 1, 2])("draws ranks by Zipf's law with theta %d", (theta) => {
  const [zipf, counts, draws] = [new Zipf(20, theta, new Random(3)), new Array(20).fill(0), 100_000];
  for (let draw = 0; draw < draws; draw++) counts[zipf.next()]++;
  const total = counts.reduce((sum, _, rank) => sum + (rank + 1) ** -theta, 0);
  const chiSquare = counts.reduce((sum, count, rank) => {
    const expected = (draws * (rank + 1) ** -theta) / total;
    return sum + (count - expected) ** 2 / expected;
  }, 0);
  // The 99.9th percentile for 19 degrees of freedom.
  expect(chiSquare).toBeLessThan(43.8);
});

it.each([1, 2, 17, 1000])('shuffles %d blocks one to one', (count) => {
  const indexes = Array.from({ length: count }, (_, index) => index);
  expect(indexes.map(shuffle(count, new Random(1))).sort((a, b) => a - b)).toEqual(indexes);
});

it.each([
  ['a', 0.5],
  ['b', 0.95],
  ['c', 1],
  ['d', 0.95],
  ['e', 0.95],
  ['f', 2 / 3],
])('gives YCSB %s its share of reads', async (letter, share) => {
  expect(Math.abs(shareOf(await generate(`ycsb-${letter}`), isRead) - share)).toBeLessThan(0.015);
});

it("has YCSB's key distributions", async () => {
  const counts = new Map();
  for (const [, , offset] of await generate('ycsb-c')) counts.set(offset, (counts.get(offset) ?? 0) + 1);
  // The first of 10^10 ranks has 1 / 26.47 of the draws.
  expect(Math.max(...counts.values()) / 10_000).toBeCloseTo(1 / 26.47, 2);

  let newest;
  const ages = (await generate('ycsb-d')).flatMap(([kind, , at]) =>
    kind === 'write' ? ((newest = at), []) : [newest - at],
  );
  expect(shareOf(ages, (age) => age === 0)).toBeGreaterThan(0.06);

  const scans = (await generate('ycsb-e')).filter(isRead).map((request) => request[3] / 4096);
  expect([Math.min(...scans), Math.max(...scans)]).toEqual([1, 100]);

  const f = await generate('ycsb-f');
  expect(f.every((request, index) => isRead(request) || (isRead(f[index - 1]) && f[index - 1][2] === request[2]))).toBe(
    true,
  );
});

it('changes its mix from phase to phase', async () => {
  const requests = await generate('phases');
  const shares = [0, 1, 2, 3].map((phase) => shareOf(requests.slice(phase * 1250, (phase + 1) * 1250), isRead));
  [0.95, 0.05, 1, 0.5].forEach((share, phase) => expect(shares[phase]).toBeCloseTo(share, 1));
});

it('keeps the rate and the share of reads that it is given', async () => {
  const requests = await generate('server', { requestsPerSecond: 500, readShare: 0.2 });
  expect(requests.at(-1)[4] / 20e6).toBeCloseTo(1, 1);
  expect(shareOf(requests, isRead)).toBeCloseTo(0.2, 1);
});

it.each([
  [{ workload: 'nope' }, /choose from uniform/],
  [{ workload: 'ycsb-a', readShare: 0.1 }, /its own share/],
  [{ workload: 'zipf', sizeBytes: 100 }, /size must be/],
  [{ workload: 'zipf', requestBytes: 1000 }, /multiple of 512/],
  [{ workload: 'zipf', readShare: 1.5 }, /0 to 100%/],
])('refuses %j', (options, message) => expect(() => generateTrace(options)).toThrow(message));

// A policy alone, full and with full ghosts: its memory, the time of an access, and its longest call.
// Each size runs in a process of its own, so that resident memory and compiled code belong to that size.
import { execFileSync } from 'node:child_process';
import { Random } from '../dist/src/base/random.js';
import { findPolicy } from '../dist/src/policy/registry.js';

export const summary = 'memory and access time of a policy at 4 and 100 million pages; arguments: POLICY MILLIONS…';
export const long = true;

/** The paper's 30 TB. */
const ARRAY_PAGES = 30e12 / 4096;
const REQUEST_PAGES = 8;
/** Its multiples, less their whole parts, spread evenly and do not repeat. */
const GOLDEN_RATIO = (Math.sqrt(5) - 1) / 2;
/** It takes six reads a page to bring an aging about, which is too long to wait for in a larger cache. */
const MAX_AGED_PAGES = 4e6;
const ROUNDS = 7;
const ROUND_ACCESSES = 5e5;

function measure(name, pages) {
  const random = new Random(1);
  const listener = { writeBack() {}, dropped() {}, moved() {} };
  const residentBefore = process.memoryUsage.rss();
  const policy = findPolicy(name).create({
    dramPages: pages / 2,
    nvramPages: pages / 2,
    listener,
    settings: { obp: 'off' },
  });

  // Requests of 32 KiB, 3 in 10 of them writes, at places scattered over the array. Half go to a hot quarter of the cache.
  const hotPlaces = pages / REQUEST_PAGES / 4;
  const placeKey = (place) => {
    const turns = place * GOLDEN_RATIO;
    return Math.floor(((turns - Math.floor(turns)) * ARRAY_PAGES) / REQUEST_PAGES) * REQUEST_PAGES;
  };
  const nextKey = () =>
    random.chance(0.5) ? placeKey(random.below(hotPlaces)) : random.below(ARRAY_PAGES / REQUEST_PAGES) * REQUEST_PAGES;
  const request = (key, writing, length) => {
    for (let page = 0; page < length; page++) {
      if (writing) policy.write(key + page);
      else policy.read(key + page);
    }
  };
  // Scattered writes fill NVRAM, a scan fills DRAM and the ghosts, and the hot pages come last.
  for (let place = 0; place < pages / 2 / REQUEST_PAGES; place++)
    request(placeKey(hotPlaces + place), true, REQUEST_PAGES);
  for (let done = 0; done < 1.3 * pages; done += 256) request(2 ** 30 + done, false, 256);
  for (let place = 0; place < hotPlaces; place++) request(placeKey(place), false, REQUEST_PAGES);

  const nanosecondsPerAccess = (length) => {
    const rounds = Array.from({ length: ROUNDS }, () => {
      const start = process.cpuUsage();
      for (let done = 0; done < ROUND_ACCESSES; done += length) request(nextKey(), random.chance(0.3), length);
      const { user, system } = process.cpuUsage(start);
      return ((user + system) * 1000) / ROUND_ACCESSES;
    });
    return rounds.sort((a, b) => a - b)[(ROUNDS - 1) / 2];
  };
  const requestNs = nanosecondsPerAccess(REQUEST_PAGES);
  const pageNs = nanosecondsPerAccess(1);
  const residentBytes = process.memoryUsage.rss();

  const bytesPerPage = (residentBytes - residentBefore) / pages;
  return { residentBytes, bytesPerPage, requestNs, pageNs, longestMs: longestCallMs(policy, pages, nextKey) };
}

/** Provokes the calls that do most: the release of a 1 GiB run, an aging, and the planning of a drain. */
function longestCallMs(policy, pages, nextKey) {
  let longestMs = 0;
  const repeat = (calls, call) => {
    let cpuStart = process.cpuUsage();
    for (let index = 0; index < calls; index++) {
      if (index % 1024 === 0) cpuStart = process.cpuUsage();
      const start = performance.now();
      call(index);
      const elapsedMs = performance.now() - start;
      if (elapsedMs <= longestMs) continue;
      // On a busy machine the wall clock counts other processes' turns too.
      const { user, system } = process.cpuUsage(cpuStart);
      longestMs = Math.max(longestMs, Math.min(elapsedMs, (user + system) / 1000));
    }
  };
  repeat(2 ** 18, (index) => policy.write(index));
  repeat(2 ** 19, () => policy.write(nextKey()));
  if (pages <= MAX_AGED_PAGES) repeat(6 * pages, (index) => policy.read(index % Math.ceil(pages / 500)));
  const { pagesDrained } = policy.counters;
  while (policy.counters.pagesDrained - pagesDrained < pages / 30) repeat(1024, () => policy.cleanNext());
  return longestMs;
}

export function run([name = 'hibachi', ...millions] = []) {
  console.log(
    `${findPolicy(name).name}, half DRAM and half NVRAM, gate off. Times are CPU time, medians of ${ROUNDS} rounds.\n`,
  );
  console.log('| Pages | Resident | A page | An access, 32 KiB requests | An access, 4 KiB requests | Longest call |');
  console.log('| --- | --- | --- | --- | --- | --- |');
  let first;
  for (const count of millions.length > 0 ? millions : ['4', '100']) {
    const result = JSON.parse(execFileSync(process.execPath, [import.meta.filename, name, count]));
    first ??= result;
    const time = (field) => `${result[field].toFixed(0)} ns (${(result[field] / first[field]).toFixed(2)}×)`;
    const memory = `${(result.residentBytes / 1e9).toFixed(2)} GB | ${result.bytesPerPage.toFixed(1)} bytes`;
    console.log(
      `| ${count} million | ${memory} | ${time('requestNs')} | ${time('pageNs')} | ${result.longestMs.toFixed(1)} ms |`,
    );
  }
}

if (process.argv[1] === import.meta.filename) {
  console.log(JSON.stringify(measure(process.argv[2], Math.round(Number(process.argv[3]) * 5e5) * 2)));
}

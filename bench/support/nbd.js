// The load and the peers that the NBD benchmarks share.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { output } from './servers.js';

export const CACHE_FILTER = 'nbdkit cache filter';
export const NBDKIT_MEMORY = 'nbdkit memory';

/** Runs one fio job with these options. Latencies are those of its reads or its writes, whichever are more. */
export async function fio({ uri }, options) {
  const flags = Object.entries({ name: 'bench', ioengine: 'nbd', uri, thread: 1, group_reporting: 1, ...options });
  const text = await output('fio', ['--output-format=json', ...flags.map(([key, value]) => `--${key}=${value}`)]);
  const [{ read, write, sync }] = JSON.parse(text.slice(text.indexOf('{'))).jobs;
  const { clat_ns: latency } = read.total_ios > write.total_ios ? read : write;
  return {
    requests: read.total_ios + write.total_ios,
    perSecond: read.iops + write.iops,
    p99Us: latency.percentile['99.000000'] / 1000,
    maxUs: latency.max / 1000,
    flushP99Us: sync.lat_ns.percentile?.['99.000000'] / 1000,
  };
}

/** Options for a run of a fixed time, each at other offsets. */
export function lasting(seconds) {
  return { time_based: 1, runtime: `${Math.round(seconds * 1000)}ms`, norandommap: 1, randrepeat: 0 };
}

/** Touches each byte of a range once, out of order, so that no cache takes it for a stream to pass by. */
export function sweep(server, direction, size, offset = 0) {
  return fio(server, { rw: `rand${direction}`, bs: '64k', iodepth: 8, size, offset });
}

/** Both variants of the cache filter, each over the filters, plugin and parameters that `below()` gives. */
export async function cacheFilters(lab, below, medium) {
  const servers = [];
  for (const [variant, ...more] of [['64 KiB blocks'], ['4 KiB blocks', 'cache-min-block-size=4K']]) {
    const args = ['--filter=cache', ...below(), 'cache=writeback', 'cache-on-read=true', ...more];
    servers.push(Object.assign(await lab.nbdkit(CACHE_FILTER, args, medium), { variant }));
  }
  return servers;
}

/** A disk that takes 8 ms for each read or write, one at a time. */
export const SLOW_DISK =
  '--filter=noparallel --filter=delay memory 1G serialize=all-requests rdelay=8ms wdelay=8ms'.split(' ');

/** The slow disk as a server. `requests()` lists what it has served, by its own log, as `{ startMs, endMs }`. */
export async function slowDisk(lab) {
  const log = join(lab.folder('/dev/shm'), 'requests.log');
  const server = await lab.nbdkit('slow disk', ['--filter=log', ...SLOW_DISK, `logfile=${log}`]);
  const requests = () => {
    const lines = readFileSync(log, 'utf8').matchAll(/^(\S+) (\S+) \S+ (\.\.\.)?(?:Read|Write|Zero|Trim|Flush) id=/gm);
    const served = [];
    let startMs;
    for (const [, day, time, ended] of lines) {
      const atMs = Date.parse(`${day}T${time.slice(0, 8)}Z`) + 1000 * Number(time.slice(8));
      if (ended) served.push({ startMs, endMs: atMs });
      else startMs = atMs;
    }
    return served;
  };
  return Object.assign(server, { requests });
}

/** The share of page reads between two statuses that hit, and that hit DRAM, for a note under a table. */
export function describeHits(before, after) {
  const share = (counter) =>
    ((100 * (after[counter] - before[counter])) / (after.pageReads - before.pageReads)).toFixed(2);
  return `${share('readHits')}% of page reads hit (${share('dramReadHits')}% in DRAM)`;
}

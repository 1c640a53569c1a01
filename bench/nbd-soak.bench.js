import { readFileSync } from 'node:fs';
import { fio, lasting } from './support/nbd.js';
import { figure, median, printTable, readArguments, spread, verdict } from './support/rounds.js';
import { inLab, MIB } from './support/servers.js';

export const summary = '20 minutes of mixed, verified load from 16 connections';
export const long = true;

const CONNECTIONS = 16;
const JOB_BYTES = 64 * MIB;
/** Memory counts as flat if the last quarter's median is within this of the second's. The first fills the cache. */
const FLAT_RATIO = 1.1;

/** The mapped cache file is not counted: the kernel takes its pages back at will. */
function anonymousMebibytes({ child }) {
  return Number(/^RssAnon:\s+(\d+)/m.exec(readFileSync(`/proc/${child.pid}/status`, 'utf8'))[1]) / 1024;
}

export async function run(args) {
  const { seconds } = readArguments(args, { seconds: 1200 });
  await inLab(async (lab) => {
    // Half of the range fits, so misses, evictions and write-back never stop.
    const backing = lab.image(CONNECTIONS * JOB_BYTES);
    const server = await lab.hibachi({ backing, cacheBytes: (CONNECTIONS * JOB_BYTES) / 4 });
    const memory = [];
    const sampler = setInterval(() => memory.push(anonymousMebibytes(server)), (1000 * seconds) / 200).unref();
    // fio fails, and with it this benchmark, at the first error or wrong byte.
    const { requests, p99Us } = await fio(server, {
      ...{ numjobs: CONNECTIONS, size: JOB_BYTES, offset_increment: JOB_BYTES, iodepth: 8, fsync: 256 },
      ...{ rw: 'randrw', bssplit: '512/10:4k/60:64k/25:1m/5', ...lasting(seconds), norandommap: 0 },
      ...{ verify: 'crc32c', verify_backlog: 256, verify_fatal: 1, verify_state_save: 0 },
    });
    clearInterval(sampler);

    const quarters = [0, 1, 2, 3].map((index) =>
      memory.slice((index * memory.length) / 4, ((index + 1) * memory.length) / 4),
    );
    const rows = quarters.map((samples, index) => [String(index + 1), spread(samples)]);
    printTable(`${figure(seconds)} s from ${CONNECTIONS} connections`, ['Quarter', 'Anonymous memory, MiB'], rows);
    const { volumes, pagesWrittenBack } = await server.status();
    console.log(
      `${figure(requests)} requests with no error or wrong byte; ${figure(pagesWrittenBack)} pages written back.`,
    );
    console.log(
      `CPU ${figure(server.cpuUs() / requests)} µs a request, p99 ${figure(p99Us)} µs, volume ${volumes[0].state}.`,
    );
    console.log(`Target ${verdict('flat memory', median(quarters[3]) <= FLAT_RATIO * median(quarters[1]))}.`);
  });
}

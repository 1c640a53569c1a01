import { setTimeout as sleep } from 'node:timers/promises';
import { findServer } from '../dist/index.js';
import { fio, lasting, slowDisk, sweep } from './support/nbd.js';
import { figure, interleave, median, printTable, readArguments, spread, verdict } from './support/rounds.js';
import { inLab, MIB, output } from './support/servers.js';

export const summary = 'how hosts, write-back and volumes share the slow disk, and what a huge trim costs';

const ratios = (over, under) => over.map((value, round) => value / under[round]);

/** Each gives `[the figure alone, the figure under load]` for one round. */
const CASES = [
  {
    title: 'A miss during a drain, in times as slow',
    target: 4,
    isMet: (ratio) => ratio <= 4,
    async measure(lab, seconds) {
      const server = await lab.hibachi({ backing: (await slowDisk(lab)).uri, cacheBytes: 32 * MIB });
      const misses = async () =>
        1 /
        (await fio(server, { rw: 'randread', bs: '4k', offset: 256 * MIB, size: 768 * MIB, ...lasting(seconds) }))
          .perSecond;
      const alone = await misses();
      await fio(server, { rw: 'randwrite', bs: '4k', iodepth: 8, size: 256 * MIB, number_ios: 3000 });
      server.drain().catch(() => undefined);
      while ((await server.status()).volumes[0].arrayWrites === 0) await sleep(10);
      return [alone, await misses()];
    },
  },
  {
    title: 'Rewrites of 4 MiB while another volume floods the buffer, as a share of their rate alone',
    target: 0.5,
    isMet: (ratio) => ratio >= 0.5,
    async measure(lab, seconds) {
      const server = await lab.hibachi({ backing: (await slowDisk(lab)).uri, cacheBytes: 64 * MIB });
      await server.command('attach', (await slowDisk(lab)).uri, '--name', 'second');
      const second = { uri: server.uri.replace('///', '///second') };
      const rewrites = async () =>
        (await fio(second, { rw: 'randwrite', bs: '4k', size: 4 * MIB, ...lasting(seconds) })).perSecond;
      await rewrites();
      const alone = await rewrites();
      fio(server, { rw: 'randwrite', bs: '4k', iodepth: 32, size: 1024 * MIB }).catch(() => undefined);
      while ((await server.status()).waitingWrites === 0) await sleep(10);
      return [alone, await rewrites()];
    },
  },
  {
    title: 'Sequential 1 MiB writes through a full cache, as a share of the bare disk',
    target: 0.9,
    isMet: (ratio) => ratio >= 0.9,
    async measure(lab) {
      const disk = await slowDisk(lab);
      const stream = async (server) =>
        (await fio(server, { rw: 'write', bs: '1m', offset: 128 * MIB, size: 512 * MIB })).perSecond;
      const bare = await stream(disk);
      const server = await lab.hibachi({ backing: disk.uri, cacheBytes: 32 * MIB });
      await sweep(server, 'write', 64 * MIB, 2 * MIB);
      await server.drain();
      const control = await findServer(server.cache);
      const streamSeconds = 512 / (await stream(server));
      // The stream's drain counts: without it the cache would win by what it still holds.
      const startMs = performance.now();
      await control.drain({});
      return [bare, 512 / (streamSeconds + (performance.now() - startMs) / 1000)];
    },
  },
];

async function trim(lab) {
  const backing = await lab.nbdkit('null', ['null', '8T']);
  const server = await lab.hibachi({ backing: backing.uri, cacheBytes: 1024 * MIB, flags: ['--dram', '128M'] });
  await sweep(server, 'read', 1024 * MIB);
  const before = server.cpuUs();
  const script = 'for gib in range(4096): h.trim(1 << 30, gib << 30)';
  await output('/usr/bin/python3', ['-m', 'nbd', '-u', server.uri, '-c', script]);
  console.log(
    `A trim of 4 TiB with a full 1 GiB cache took ${figure((server.cpuUs() - before) / 4e6)} CPU-seconds a TiB.`,
  );
}

export async function run(args) {
  const { rounds, seconds, only } = readArguments(args, { rounds: 7, seconds: 2, only: '' });
  const cases = CASES.filter(({ title }) => title.includes(only));
  const samples = await interleave(cases, rounds, ({ measure }) => inLab((lab) => measure(lab, seconds)));
  const rows = cases.map(({ title, target, isMet }, index) => {
    const values = ratios(...[1, 0].map((at) => samples[index].map((sample) => sample[at])));
    return [title, spread(values, '×'), verdict(`${target}×`, isMet(median(values)))];
  });
  printTable('Before the slow disk', ['Work', 'Ratio, round by round', 'Target'], rows);
  if ('trim'.includes(only)) await inLab(trim);
}

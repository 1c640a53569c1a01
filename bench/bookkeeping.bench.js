import { probeMemory } from './support/memory.js';
import { figure, printTable, verdict } from './support/rounds.js';
import { MIB } from './support/servers.js';

export const summary = "the whole engine's DRAM for each cached page, ghosts included";
export const long = true;

/** Just above powers of two, where hash tables are at their largest for the size. */
const NVRAM_BYTES = [2200 * MIB, 8500 * MIB];
const SHAPES = [
  ['as much as NVRAM', 1],
  ['an eighth of NVRAM', 1 / 8],
];
const TARGET_BYTES = 48;

export async function run() {
  const rows = [];
  for (const policy of ['hibachi', 'stripe']) {
    for (const [dram, dramShare] of SHAPES) {
      const samples = [];
      for (const sizeBytes of NVRAM_BYTES) {
        const settings = { policy, obp: 'off' };
        samples.push(await probeMemory({ settings, sizeBytes, dramBytes: dramShare * sizeBytes, writtenShare: 1.5 }));
      }
      // The difference between two sizes leaves out what does not grow with the cache: the runtime and buffers.
      const [small, large] = samples;
      const perPage = (large.residentBytes - small.residentBytes) / (large.cachedPages - small.cachedPages);
      const whole = [large.cachedPages, large.residentBytes / large.cachedPages];
      rows.push([
        policy,
        dram,
        ...[...whole, perPage].map(figure),
        verdict(`${TARGET_BYTES} bytes`, perPage <= TARGET_BYTES),
      ]);
    }
  }
  const header = ['Policy', 'DRAM', 'Cached pages', 'Bytes a page', 'Bytes for each further page', 'Target'];
  printTable(`${figure(NVRAM_BYTES[1] / MIB)} MiB of NVRAM, gate off`, header, rows);
}

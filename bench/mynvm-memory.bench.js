import { probeMemory } from './support/memory.js';
import { figure, printTable, verdict } from './support/rounds.js';
import { MIB } from './support/servers.js';

export const summary = "the engine's resident DRAM for each page of NVRAM, with mynvm's store and write buffer full";

/** Just above powers of two, where the write buffer's hash table is at its largest for the size. */
const CACHE_BYTES = [2200 * MIB, 8500 * MIB];
const TARGET_BYTES = 24;

export async function run() {
  const rows = [];
  for (const policy of ['mynvm', 'dram-first']) {
    const samples = [];
    for (const sizeBytes of CACHE_BYTES)
      samples.push(await probeMemory({ settings: { policy }, sizeBytes, writtenShare: 0.15 }));
    // The difference between two sizes leaves out what does not grow with NVRAM: the runtime, buffers, the reserve.
    const [small, large] = samples;
    const perPage = (large.residentBytes - small.residentBytes) / (large.slots - small.slots);
    rows.push([
      policy,
      samples.map((sample) => figure(sample.residentBytes / MIB)).join(', '),
      `${((100 * large.cachedPages) / large.slots).toFixed(1)}%`,
      figure(perPage),
      policy === 'mynvm' ? verdict(`${TARGET_BYTES} bytes`, perPage <= TARGET_BYTES) : '',
    ]);
  }
  const sizes = CACHE_BYTES.map((bytes) => figure(bytes / MIB)).join(' and ');
  const header = ['Policy', 'Resident MiB', 'NVRAM in use', 'Bytes for each further page', 'Target'];
  printTable(`Caches of ${sizes} MiB`, header, rows);
}

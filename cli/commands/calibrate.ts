import type { Command } from 'commander';
import { integer, size, time } from '../../src/base/setting.js';
import { formatSize } from '../../src/base/units.js';
import { VERSION } from '../../src/base/version.js';
import { calibrate, type Calibration, MIN_AREA_BYTES } from '../../src/store/devices.js';
import { example, parsedBy } from '../options.js';
import { formatTable, note, print, printJson, withProgress } from '../output.js';

interface Flags {
  readonly size?: number;
  readonly readers?: number;
  readonly writers?: number;
  readonly time?: number;
  readonly rounds?: number;
  readonly json?: boolean;
}

export function register(program: Command): void {
  const threads = parsedBy(integer(1, 64).parse);
  program
    .command('calibrate')
    .description("Measure how writes slow a cache device's reads, and suggest an OBP target. No cached data is touched")
    .argument('<cache>', 'a cache file (a scratch file beside it is used), or a cache device that is not being served')
    .option('--size <size>', 'of the test area (default: 256M)', parsedBy(size(MIN_AREA_BYTES, 2 ** 34).parse))
    .option('--readers <n>', 'threads that read (default: 8, or half the cores on memory)', threads)
    .option('--writers <n>', 'the most threads that write (default: 8, or half the cores on memory)', threads)
    .option('--time <time>', 'of each step in each round (default: 500ms)', parsedBy(time(10, 600_000).parse))
    .option('--rounds <n>', 'repeats, of which the median counts (default: 3)', parsedBy(integer(1, 99).parse))
    .option('--json', 'print one JSON document')
    .addHelpText('after', example('hibachi calibrate /dev/nvme0n1 --size 4G --writers 16'))
    .action(async (cache: string, flags: Flags) => {
      const { size: sizeBytes = 2 ** 28, time: durationMs = 500, rounds = 3, readers, writers } = flags;
      const result = await withProgress('Measuring', (onProgress) =>
        calibrate(cache, { sizeBytes, durationMs, rounds, readers, writers, onProgress }),
      );
      if (flags.json) printJson({ version: VERSION, cache, durationMs, rounds, ...result });
      else print(describe(result));
      if (result.noisy) note('The rounds disagree. Measure again on an idle host, or with a longer --time.');
      if (result.cpuBound)
        note('Every core was busy, which may count as a cost of writes. Try fewer --readers and --writers.');
    });
}

function describe({ access, areaBytes, readers, steps, readsLostPerWrite, obpPercent }: Calibration): string {
  const rate = (bytesPerSecond: number): string => `${formatSize(bytesPerSecond)}/s`;
  const percent = (share: number): string => `${Math.round(100 * share)}%`;
  const rows = steps.map((step) => [
    String(step.writers),
    rate(step.readBytesPerSecond),
    step.readRangeBytesPerSecond.map(formatSize).join(' to '),
    percent(step.readBytesPerSecond / steps[0].readBytesPerSecond),
    rate(step.writeBytesPerSecond),
    percent(step.cpuShare),
  ]);
  const how = access === 'direct' ? 'by direct I/O' : 'as memory';
  return [
    `Random 4 KiB pages over ${formatSize(areaBytes)}, ${how}, with ${readers} reader${readers === 1 ? '' : 's'}`,
    '',
    formatTable([['Writers', 'Reads', 'Range', 'Reads kept', 'Writes', 'CPU'], ...rows]),
    '',
    `A write costs ${readsLostPerWrite.toFixed(2)} reads. Suggested: --obp ${obpPercent ?? 'off'}`,
  ].join('\n');
}

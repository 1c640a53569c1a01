/** What drains and checks tell the operator. */
import { HibachiError } from '../../src/base/errors.js';
import { shellWord } from '../../src/base/shell-word.js';
import { formatSize, formatTime } from '../../src/base/units.js';
import type { CacheService } from '../../src/server/control/service.js';
import type { DrainReport, VolumeRanges } from '../../src/engine/management.js';
import { withProgress } from '../output.js';

const POLL_MS = 500;
const MAX_RANGES_SHOWN = 20;

/** Runs work that drains, with the data and time left on a terminal. */
export function withDrainProgress<T>(
  service: CacheService,
  volume: string | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work();
  return withProgress('Draining', async (report) => {
    let mostBytes = 1;
    let done = false;
    let timer: NodeJS.Timeout | undefined;
    const poll = async (): Promise<void> => {
      const status = await service.status().catch(() => undefined);
      if (done || !status) return;
      const { dirtyBytes } = status.volumes.find(({ name }) => name === volume) ?? status;
      mostBytes = Math.max(mostBytes, dirtyBytes);
      const leftMs = (1000 * (status.drainSeconds ?? 0) * dirtyBytes) / status.dirtyBytes;
      report(
        1 - dirtyBytes / mostBytes,
        `${formatSize(dirtyBytes)}${leftMs > 0 ? `, ${formatTime(leftMs)}` : ''} left`,
      );
      timer = setTimeout(() => void poll(), POLL_MS);
    };
    void poll();
    try {
      return await work();
    } finally {
      done = true;
      clearTimeout(timer);
    }
  });
}

/** A heading, then a line for each range, as first and last byte. */
export function describeRanges(heading: string, { bytes, ranges }: VolumeRanges, limit = MAX_RANGES_SHOWN): string[] {
  const shown = ranges.slice(0, limit);
  const moreBytes = shown.reduce((left, { lengthBytes }) => left - lengthBytes, bytes);
  return [
    heading,
    ...shown.map(({ offsetBytes, lengthBytes }) => `  bytes ${offsetBytes} to ${offsetBytes + lengthBytes - 1}`),
    ...(moreBytes > 0 ? [`  and ${formatSize(moreBytes)} more`] : []),
  ];
}

export function describeLoss(lost: VolumeRanges, limit?: number): string[] {
  return describeRanges(`volume ${lost.volume}: ${formatSize(lost.bytes)} damaged on the cache device`, lost, limit);
}

/** Throws unless the arrays now hold everything. */
export function requireComplete(report: DrainReport, cache: string): void {
  if (report.complete) return;
  const lines = [
    'the drain is incomplete, and so is the array alone: do not use it without the cache',
    ...report.kept.flatMap((kept) =>
      describeRanges(`volume ${kept.volume}: ${formatSize(kept.bytes)} stay in the cache: ${kept.cause}`, kept),
    ),
    ...report.lost.flatMap((lost) => describeLoss(lost)),
  ];
  if (report.kept.length > 0) lines.push(`Mend the array, then run "hibachi flush ${shellWord(cache)}".`);
  if (report.lost.length > 0)
    lines.push(`Write the damaged ranges anew, or run "hibachi check ${shellWord(cache)} --salvage".`);
  if (report.cacheProblem) lines.push(`The cache device is failing (${report.cacheProblem}): replace it.`);
  throw new HibachiError(lines.join('\n'));
}

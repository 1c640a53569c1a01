/** What an incomplete drain, a loss or a conflict tells the operator. */
import { HibachiError } from '../base/errors.js';
import { shellWord } from '../base/shell-word.js';
import { formatSize } from '../base/units.js';
import type { DrainReport, VolumeProblem, VolumeRanges } from '../engine/management.js';

const MAX_RANGES_SHOWN = 20;

/** A heading, then a line for each range, as first and last byte. */
function describeRanges(heading: string, { bytes, ranges }: VolumeRanges, limit = MAX_RANGES_SHOWN): string[] {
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

export function requireNoConflict(conflicts: readonly VolumeProblem[]): void {
  if (conflicts.length === 0) return;
  throw new HibachiError(
    conflicts.map(({ volume, problem }) => `volume ${volume} is in conflict: ${problem}`).join('\n'),
  );
}

import { HibachiError } from '../../src/base/errors.js';
import { plain } from '../../src/base/log.js';
import { shellWord } from '../../src/base/shell-word.js';
import { formatSize } from '../../src/base/units.js';
import type { CheckResult } from '../../src/server/check.js';
import type { CheckReport } from '../../src/engine/management.js';
import { describeLoss, requireComplete, requireNoConflict } from '../../src/server/drain-report.js';

const isDamaged = ({ lost, damagedHeaders }: CheckReport): boolean => lost.length > 0 || damagedHeaders > 0;

/** Every lost range: after a salvage this list is the only record of them. */
export function checkText(report: CheckReport, running: boolean): string {
  const { pagesChecked, lost, damagedHeaders, mendable, conflicts, unexamined } = report;
  return [
    `Checked ${pagesChecked} dirty pages: ${isDamaged(report) ? 'some' : 'no'} data is damaged.`,
    ...lost.flatMap((ranges) => describeLoss(ranges, Infinity)),
    ...(damagedHeaders > 0 ? [`Damaged records: ${damagedHeaders}. Each may hide lost pages, of any volume`] : []),
    ...mendable.map((fault) => `${fault}; ${running ? 'the server has mended' : 'the next start mends'} that`),
    ...conflicts.map(({ volume }) => plain(`volume ${volume} is in conflict with its array`)),
    ...unexamined.map(({ volume, problem }) => plain(`volume ${volume} was not compared with its array: ${problem}`)),
  ].join('\n');
}

/** Throws on a conflict, or if data is damaged or stays undrained, with the next step. A loss is a failure even once it is salvaged. */
export function requireHealthy(result: CheckResult, cache: string): void {
  const { running, drain, salvaged, conflicts } = result;
  const healthy = !isDamaged(result);
  requireNoConflict(conflicts);
  if (drain && !salvaged && (healthy || drain.kept.length > 0 || drain.cacheProblem)) requireComplete(drain, cache);
  if (healthy) return;
  const salvage = `${running ? 'stop the server and ' : ''}run "hibachi check ${shellWord(cache)} --salvage"`;
  if (!drain)
    throw new HibachiError(`the cache holds damaged data. To drain what is good and give up the rest, ${salvage}`);
  const drained = `drained ${formatSize(drain.drainedBytes)}`;
  if (!salvaged)
    throw new HibachiError(
      `${drained}. The damaged ranges give errors until they are written anew. To give them up, ${salvage}`,
    );
  throw new HibachiError(
    `${drained} and gave up the rest: there the arrays hold older data. The cache can be served again. ` +
      'Restore what is listed from a backup, or check the file systems on it',
  );
}

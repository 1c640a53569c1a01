import { HibachiError } from '../../src/base/errors.js';
import { shellWord } from '../../src/base/shell-word.js';
import { formatSize } from '../../src/base/units.js';
import type { CheckResult } from '../../src/server/check.js';
import type { CheckReport } from '../../src/engine/management.js';
import { describeLoss, requireComplete } from '../../src/server/drain-report.js';

/** Every lost range: after a salvage this list is the only record of them. */
export function checkText({ pagesChecked, healthy, lost, damagedHeaders, mendable }: CheckReport): string {
  return [
    `Checked ${pagesChecked} dirty pages: ${healthy ? 'no data is damaged.' : 'some data is damaged.'}`,
    ...lost.flatMap((ranges) => describeLoss(ranges, Infinity)),
    ...(damagedHeaders > 0 ? [`Damaged headers: ${damagedHeaders}. Each may hide a lost page, of any volume`] : []),
    ...mendable.map((fault) => `${fault}; the next start mends that`),
  ].join('\n');
}

/** Throws if data is damaged or stays undrained, with the next step. A loss is a failure even once it is salvaged. */
export function requireHealthy({ healthy, running, drain, salvaged }: CheckResult, cache: string): void {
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

import type { Command } from 'commander';
import { formatSize } from '../../src/base/units.js';
import { verifyCache } from '../../src/server/check.js';
import type { CheckReport } from '../../src/engine/management.js';
import { checkText, requireHealthy } from '../appliance/check-text.js';
import { trustOption, withoutServer, type TrustFlag } from '../appliance/volume-options.js';
import { example } from '../options.js';
import { note, print, printJson, withProgress } from '../output.js';

export function register(program: Command): void {
  program
    .command('check')
    .description(
      'Verify the cache, and that its arrays have not moved on, changing nothing. Exits 1 on damage or a conflict',
    )
    .argument('<cache>', 'the cache file or device')
    .option('--salvage', 'drain what is good, list what is lost, and give that up')
    .addOption(trustOption())
    .option('--json', 'print one JSON document')
    .addHelpText('after', example('hibachi check cache.img'))
    .action(async (cache: string, { salvage, trust, json }: TrustFlag & { salvage?: boolean; json?: boolean }) => {
      const onChecked = (report: CheckReport, running: boolean): void => {
        if (!json) print(checkText(report, running));
        else if (salvage && !report.healthy) note(checkText(report, running));
      };
      const result = await withProgress('Checking', (onProgress) =>
        verifyCache(cache, { ...withoutServer({ trust }), salvage, onChecked, onProgress }),
      );
      if (json) printJson(result);
      requireHealthy(result, cache);
      if (!json && result.drain) print(`Drained ${formatSize(result.drain.drainedBytes)}.`);
    });
}

import type { Command } from 'commander';
import { formatSize } from '../../src/base/units.js';
import { requireComplete } from '../../src/server/drain-report.js';
import { withCache } from '../../src/server/operate.js';
import { trustOption, type TrustFlag } from '../appliance/volume-options.js';
import { untilInterrupted, withDrainProgress } from '../appliance/draining.js';
import { example } from '../options.js';
import { COMMAND_LOG, print } from '../output.js';

export function register(program: Command): void {
  program
    .command('flush')
    .description('Write every dirty page back to its array, with a server running or not. Ctrl-C cancels')
    .argument('<cache>', 'the cache file or device')
    .option('--volume <name>', 'drain this volume alone')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi flush cache.img'))
    .action(async (cache: string, { volume, trust }: TrustFlag & { volume?: string }) => {
      const report = await withCache(
        cache,
        { log: COMMAND_LOG, trust, onlyVolumes: volume === undefined ? undefined : [volume] },
        (service) =>
          withDrainProgress(service, volume, () =>
            untilInterrupted((cancellation) => service.drain({ volume }, cancellation)),
          ),
      );
      requireComplete(report, cache);
      print(report.drainedBytes === 0 ? 'Nothing was dirty.' : `Drained ${formatSize(report.drainedBytes)}.`);
    });
}

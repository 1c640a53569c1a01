import type { Command } from 'commander';
import { formatSize } from '../../src/base/units.js';
import { withCache } from '../../src/server/operate.js';
import { trustOption, WITHOUT_SERVER, type TrustFlag } from '../appliance/host.js';
import { requireComplete, withDrainProgress } from '../appliance/reports.js';
import { example } from '../options.js';
import { print } from '../output.js';

export function register(program: Command): void {
  program
    .command('flush')
    .description('Write every dirty page back to its array, with a server running or not')
    .argument('<cache>', 'the cache file or device')
    .option('--volume <name>', 'drain this volume alone')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi flush cache.img'))
    .action(async (cache: string, { volume, trust }: TrustFlag & { volume?: string }) => {
      const report = await withCache(
        cache,
        { ...WITHOUT_SERVER, trust, onlyVolumes: volume === undefined ? undefined : [volume] },
        (service) => withDrainProgress(service, volume, () => service.drain({ volume })),
      );
      requireComplete(report, cache);
      print(report.drainedBytes === 0 ? 'Nothing was dirty.' : `Drained ${formatSize(report.drainedBytes)}.`);
    });
}

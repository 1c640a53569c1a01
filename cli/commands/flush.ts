import type { Command } from 'commander';
import { formatSize } from '../../src/base/units.js';
import { flushCache } from '../../src/server/operate.js';
import { trustOption, withoutServer, type TrustFlag } from '../appliance/volume-options.js';
import { untilInterrupted, withDrainProgress } from '../appliance/draining.js';
import { example } from '../options.js';
import { print } from '../output.js';

export function register(program: Command): void {
  program
    .command('flush')
    .description(
      'Write every dirty page back to its array. With no server running, release the array too. Ctrl-C cancels',
    )
    .argument('<cache>', 'the cache file or device')
    .option('--volume <name>', 'drain this volume alone')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi flush cache.img'))
    .action(async (cache: string, { volume, trust }: TrustFlag & { volume?: string }) => {
      const report = await flushCache(cache, volume, withoutServer({ trust }), (service) =>
        withDrainProgress(service, volume, () =>
          untilInterrupted((cancellation) => service.drain({ volume }, cancellation)),
        ),
      );
      print(report.drainedBytes === 0 ? 'Nothing was dirty.' : `Drained ${formatSize(report.drainedBytes)}.`);
    });
}

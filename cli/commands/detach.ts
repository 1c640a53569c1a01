import type { Command } from 'commander';
import { withCache } from '../../src/server/operate.js';
import { trustOption, WITHOUT_SERVER, type TrustFlag } from '../appliance/host.js';
import { withDrainProgress } from '../appliance/reports.js';
import { example } from '../options.js';
import { plain, print } from '../output.js';

export function register(program: Command): void {
  program
    .command('detach')
    .description('Drain a volume and remove it from the cache, with a server running or not')
    .argument('<cache>', 'the cache file or device')
    .argument('<name>', 'the volume')
    .option('--discard-dirty', 'give up its dirty data, as for an array that is gone for good')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi detach cache.img archive'))
    .action(async (cache: string, name: string, { discardDirty, trust }: TrustFlag & { discardDirty?: boolean }) => {
      await withCache(cache, { ...WITHOUT_SERVER, trust, onlyVolumes: [name] }, (service) =>
        withDrainProgress(service, name, () => service.detach({ name, discardDirty })),
      );
      const outcome = discardDirty
        ? 'Its backing lacks whatever was dirty.'
        : 'Its backing is whole without the cache.';
      print(plain(`Detached ${name}. ${outcome}`));
    });
}

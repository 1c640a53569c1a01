import type { Command } from 'commander';
import type { DetachRequest } from '../../src/server/control/service.js';
import { withCache } from '../../src/server/operate.js';
import { trustOption, withoutServer, type TrustFlag } from '../appliance/volume-options.js';
import { untilInterrupted, withDrainProgress } from '../appliance/draining.js';
import { example } from '../options.js';
import { plain, print } from '../output.js';

export function register(program: Command): void {
  program
    .command('detach')
    .description('Drain a volume and remove it from the cache, with a server running or not. Ctrl-C cancels')
    .argument('<cache>', 'the cache file or device')
    .argument('<name>', 'the volume')
    .option('--discard-dirty', 'give up its dirty data, as for an array that is gone for good')
    .option('--force', 'cut connected hosts off')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi detach cache.img archive'))
    .action(
      async (cache: string, name: string, { discardDirty, force, trust }: TrustFlag & Omit<DetachRequest, 'name'>) => {
        await withCache(cache, { ...withoutServer({ trust }), onlyVolumes: [name] }, (service) =>
          withDrainProgress(service, name, () =>
            untilInterrupted((cancellation) => service.detach({ name, discardDirty, force }, cancellation)),
          ),
        );
        const outcome = discardDirty
          ? 'Its backing lacks whatever was dirty.'
          : 'Its backing is whole without the cache.';
        print(plain(`Detached ${name}. ${outcome}`));
      },
    );
}

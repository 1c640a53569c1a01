import { Option, type Command } from 'commander';
import { UsageError } from '../../src/base/errors.js';
import { withCache } from '../../src/server/operate.js';
import {
  addVolumeOptions,
  trustOption,
  volumeFrom,
  withoutServer,
  type TrustFlag,
  type VolumeFlags,
} from '../appliance/volume-options.js';
import { example } from '../options.js';
import { plain, print } from '../output.js';

interface Flags extends VolumeFlags, TrustFlag {
  name: string;
  adopt?: boolean;
  force?: boolean;
}

export function register(program: Command): void {
  const adoptHelp = 'point the volume of this name at a backing that was moved or copied';
  const command = program
    .command('attach')
    .description('Add a volume to a cache, with a server running or not. The backing keeps its data')
    .argument('<cache>', 'the cache file or device')
    .argument('<backing>', 'the array: a block device, a file or an NBD URI')
    .requiredOption('--name <name>', 'the name of the volume, and of its NBD export');
  addVolumeOptions(command)
    .addOption(new Option('--adopt', adoptHelp).conflicts(['readOnly', 'lun', 'serial', 'naa']))
    .addOption(trustOption())
    .option('--force', 'attach a backing even though it looks like a cache')
    .addHelpText('after', example('hibachi attach cache.img /dev/md1 --name archive'))
    .action(async (cache: string, backing: string, flags: Flags) => {
      const { name, adopt, force, trust } = flags;
      if (trust && !adopt) throw new UsageError('a new volume has no dirty data to judge: --trust goes with --adopt');
      const request = { ...volumeFrom(backing, name, flags), adopt, force };
      const { volumes } = await withCache(
        cache,
        { ...withoutServer({ trust }), onlyVolumes: adopt ? [] : undefined },
        async (service) => {
          await service.attach(request);
          return service.status();
        },
      );
      const volume = volumes.find((candidate) => candidate.name === name)!;
      print(plain(`Volume ${name} is on ${volume.backing}, as LUN ${volume.lun}.`));
      for (const uri of volume.uris) print(uri);
    });
}

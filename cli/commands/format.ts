import type { Command } from 'commander';
import { UsageError } from '../../src/base/errors.js';
import { formatSize, parseSize } from '../../src/base/units.js';
import { createCache } from '../../src/server/create-cache.js';
import { addVolumeOptions, volumeFrom, type VolumeFlags } from '../appliance/volume-options.js';
import { example, parsedBy } from '../options.js';
import { note, plain, print } from '../output.js';

interface Flags extends VolumeFlags {
  size?: number;
  backing?: string;
  name?: string;
  force?: boolean;
  discardDirty?: boolean;
}

export function register(program: Command): void {
  const command = program
    .command('format')
    .description('Make a cache on a file or device, and attach a first volume. It never writes to the backing')
    .argument('<cache>', 'the fast file or device')
    .option('--size <size>', 'of a new file; or how much of a device to use', parsedBy(parseSize))
    .option('--force', 'destroy what the file or device holds, unless that is dirty data')
    .option('--discard-dirty', 'destroy a cache even though it holds dirty data')
    .option('--backing <backing>', 'the array: a block device, a file or an NBD URI')
    .option('--name <name>', 'the name of the volume (default: "default")');
  addVolumeOptions(command)
    .addHelpText('after', example('hibachi format cache.img --size 1G --backing /dev/md0'))
    .action(async (cache: string, { size, backing, force, discardDirty, volatile, ...flags }: Flags) => {
      if (backing === undefined && Object.keys(flags).length > 0) {
        throw new UsageError(
          '--name, --id, --read-only, --lun, --serial, --naa and --take-over describe a volume: add --backing',
        );
      }
      const volume = backing === undefined ? undefined : volumeFrom(backing, flags.name ?? 'default', flags);
      const device = await createCache(cache, { sizeBytes: size, volume, force, discardDirty, volatile });
      const contents = volume ? `volume ${volume.name} on ${volume.backing}` : 'no volumes yet';
      print(plain(`Formatted ${cache}: ${formatSize(device.sizeBytes)}, with ${contents}.`));
      if (!device.durable) note('hibachi: the cache is not durable: it lies in memory, and a reboot erases it');
    });
}

import type { Command } from 'commander';
import { parseSize } from '../../src/base/units.js';
import { replaceCache } from '../../src/server/replace-cache.js';
import { untilInterrupted, withDrainProgress } from '../appliance/draining.js';
import { trustOption, withoutServer, type TrustFlag } from '../appliance/volume-options.js';
import { example, parsedBy } from '../options.js';
import { plain, print } from '../output.js';

interface Flags extends TrustFlag {
  size?: number;
  force?: boolean;
  volatile?: boolean;
}

export function register(program: Command): void {
  program
    .command('replace')
    .description('Drain a stopped cache, and move its volumes, their identities and the settings to another device')
    .argument('<cache>', 'the cache file or device')
    .argument('<new>', 'the fast file or device that takes its place')
    .option(
      '--size <size>',
      "of a new file (default: the old cache's); or how much of a device to use",
      parsedBy(parseSize),
    )
    .option('--force', 'destroy what the new file or device holds, unless that is dirty data')
    .option('--volatile', 'accept a new cache that a reboot erases')
    .addOption(trustOption())
    .addHelpText('after', example('hibachi replace cache.img larger.img --size 2G'))
    .action(async (cache: string, successor: string, { size, force, volatile, trust }: Flags) => {
      const names = await replaceCache(cache, successor, {
        sizeBytes: size,
        force,
        volatile,
        opening: withoutServer({ trust }),
        drain: (service) =>
          withDrainProgress(service, undefined, () =>
            untilInterrupted((cancellation) => service.drain({}, cancellation)),
          ),
      });
      print(plain(`Moved ${names.join(', ') || 'the settings'} to ${successor}. Serve that from now on.`));
    });
}

import type { Command } from 'commander';
import { HibachiError } from '../../src/base/errors.js';
import { formatSize, parseSize } from '../../src/base/units.js';
import { withCache } from '../../src/server/operate.js';
import { example, parsedBy } from '../options.js';
import { COMMAND_LOG, plain, print } from '../output.js';

export function register(program: Command): void {
  program
    .command('resize')
    .description('Grow the cache into a larger file or device, with a server running or not')
    .argument('<cache>', 'the cache file or device')
    .option(
      '--size <size>',
      'the new size, to which a file grows (default: all of the file or device)',
      parsedBy(parseSize),
    )
    .addHelpText('after', example('hibachi resize cache.img --size 2G'))
    .action(async (cache: string, { size }: { size?: number }) => {
      await withCache(cache, { log: COMMAND_LOG }, async (service) => {
        const { cacheBytes: oldBytes } = await service.status();
        await service.resize({ sizeBytes: size });
        const { cacheBytes } = await service.status();
        if (cacheBytes > oldBytes)
          return print(plain(`Resized ${cache} from ${formatSize(oldBytes)} to ${formatSize(cacheBytes)}.`));
        if (size !== undefined) return print(plain(`${cache} has ${formatSize(cacheBytes)} already.`));
        throw new HibachiError(
          `the cache fills ${cache} already: enlarge the device first, or give a file its new --size`,
        );
      });
    });
}

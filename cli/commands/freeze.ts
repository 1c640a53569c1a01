import type { Command } from 'commander';
import { formatTime } from '../../src/base/units.js';
import { runFrozen } from '../../src/server/freeze.js';
import { withCache } from '../../src/server/operate.js';
import { untilInterrupted, withDrainProgress } from '../appliance/draining.js';
import { withoutServer } from '../appliance/volume-options.js';
import { example } from '../options.js';
import { note } from '../output.js';

export function register(program: Command): void {
  program
    .command('freeze')
    .description(
      'Run a command, such as a snapshot or a copy, while the arrays alone hold the volumes as of one instant. ' +
        'Hosts go on writing into the cache. Unless this exits with 0, do not trust what the command made',
    )
    .usage('[options] <cache> -- <command...>')
    .argument('<cache>', 'the cache file or device')
    .argument('<command...>', 'the program and its arguments')
    .option('--volume <name>', 'freeze this volume alone')
    .addHelpText('after', example('hibachi freeze cache.img -- cp array.img backup.img'))
    .action(async (cache: string, command: string[], { volume }: { volume?: string }) => {
      const options = { ...withoutServer({}), onlyVolumes: volume === undefined ? undefined : [volume] };
      const { pausedMs } = await withCache(cache, options, (service) =>
        untilInterrupted((cancellation) =>
          runFrozen(service, {
            volume,
            command,
            cancellation,
            awaitInstant: (instant) => withDrainProgress(service, volume, () => instant),
          }),
        ),
      );
      note(`The arrays were still for the whole command. Hosts' writes paused for ${formatTime(pausedMs)}.`);
    });
}

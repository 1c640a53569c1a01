import type { Command } from 'commander';
import { UsageError } from '../../src/base/errors.js';
import { withCache } from '../../src/server/operate.js';
import { ALL_SETTINGS, checkSetting, UNSET } from '../../src/engine/settings.js';
import { withDrainProgress } from '../appliance/draining.js';
import { SERVE_SETTINGS } from '../../src/server/settings.js';
import { example } from '../options.js';
import { COMMAND_LOG, formatTable, note, plain, print } from '../output.js';

function parseAssignment(text: string, volume: string | undefined): { key: string; value: string } {
  const match = /^([^=]+)=(.*)$/s.exec(text);
  if (!match) throw new UsageError(`${JSON.stringify(text)} is not KEY=VALUE: write it like mode=write-through`);
  const [key, value] = [match[1].trim().toLowerCase().replaceAll('_', '-'), match[2].trim().toLowerCase()];
  if (!Object.hasOwn(ALL_SETTINGS, key) && Object.hasOwn(SERVE_SETTINGS, key)) {
    throw new UsageError(
      `${key} is not stored in the cache: give it to "hibachi serve", as a flag or in its config file`,
    );
  }
  checkSetting(key, value, volume !== undefined);
  return { key, value };
}

export function register(program: Command): void {
  const keys = Object.entries(ALL_SETTINGS).map(([key, { type }]) => [`  ${key}`, type.placeholder]);
  program
    .command('set')
    .description('Change settings now, with a server running or not, and store them in the cache')
    .argument('<cache>', 'the cache file or device')
    .argument('<key=value...>', `"serve --help" explains the keys; the value "${UNSET}" takes a stored one away`)
    .option('--volume <name>', 'change them for this volume alone')
    .addHelpText('after', `\nKeys:\n${formatTable(keys)}`)
    .addHelpText('after', example('hibachi set cache.img mode=write-through --volume archive'))
    .action(async (cache: string, texts: string[], { volume }: { volume?: string }) => {
      // All are checked first, so that a slip in the last leaves none half applied.
      const assignments = texts.map((text) => parseAssignment(text, volume));
      await withCache(cache, { log: COMMAND_LOG }, async (service) => {
        const { overrides } = await service.status();
        for (const { key, value } of assignments) {
          await withDrainProgress(service, volume, () => service.set({ key, value, volume }));
          print(plain(`${key}=${value}${volume === undefined ? '' : ` for volume ${volume}`}`));
          if (volume !== undefined || (overrides[key] ?? value) === value) continue;
          note(
            plain(
              `hibachi: this server has ${key}=${overrides[key]} as a flag or config key, which overrides this at its next start`,
            ),
          );
        }
      });
    });
}

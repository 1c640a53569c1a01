import { resolve } from 'node:path';
import type { Command } from 'commander';
import { HibachiError, UsageError } from '../../src/base/errors.js';
import { findServer } from '../../src/server/control/client.js';
import type { ReloadReport } from '../../src/server/control/service.js';
import { example } from '../options.js';
import { plain, print, printJson } from '../output.js';

interface Flags {
  readonly config?: string;
  readonly dryRun?: boolean;
  readonly json?: boolean;
}

function reportText({ changed, needRestart, overridden, hosts, unknownVolumes }: ReloadReport, dryRun = false): string {
  const listed = (label: string, names: readonly string[]): string[] =>
    names.length === 0 ? [] : [`${label}: ${names.join(', ')}`];
  return [
    dryRun ? 'The files are good. Nothing was changed; a reload would do this:' : 'Reloaded.',
    ...listed('Changed', changed),
    ...hosts.map(({ host, volume, access, cause }) =>
      access === 'none' ? `Cut off from ${volume}: ${host}, since ${cause}` : `Now ${access} on ${volume}: ${host}`,
    ),
    ...listed('Not until a restart', needRestart),
    ...listed("Ignored, since the server's flags win", overridden),
    ...listed('In the allow list, but no volume of this cache', unknownVolumes),
  ]
    .map(plain)
    .join('\n');
}

async function cacheNamedIn(config: string | undefined): Promise<string> {
  if (config === undefined) throw new UsageError('name the cache: "hibachi reload CACHE", or give --config FILE');
  const { resolveServeSettings } = await import('../../src/server/settings.js');
  return resolveServeSettings({}, config).cache;
}

export function register(program: Command): void {
  program
    .command('reload')
    .description(
      'Make a running server read its config file, allow list, secrets and keys again. Hosts that are still allowed ' +
        'stay connected, and a bad file changes nothing',
    )
    .argument('[cache]', 'the cache file or device, unless the config file names it')
    .option('--config <file>', 'the file that the server was started with')
    .option('--dry-run', 'check the files and say what would change, and who would be cut off')
    .option('--json', 'print one JSON document')
    .addHelpText('after', example('hibachi reload cache.img --dry-run'))
    .action(async (given: string | undefined, { config, dryRun, json }: Flags) => {
      const cache = given ?? (await cacheNamedIn(config));
      const server = await findServer(cache);
      if (!server) throw new HibachiError(`no server of yours is running on ${cache}: start one with "hibachi serve"`);
      const report = await server.reload({ config: config && resolve(config), dryRun });
      if (json) printJson(report);
      else print(reportText(report, dryRun));
    });
}

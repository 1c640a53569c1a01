import type { Command } from 'commander';
import { createLog } from '../../src/server/server-log.js';
import { addServeOptions, serveSettingsFrom } from '../../src/server/settings.js';
import { runServer } from '../../src/server/daemon.js';
import { example } from '../options.js';

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description('Recover a cache, serve its volumes and print their URIs. SIGINT or SIGTERM drains, then exits')
    .argument('[cache]', 'the cache file or device, unless the config file names it');
  addServeOptions(command)
    .addHelpText('after', example('hibachi serve cache.img --dram 4G --nbd 127.0.0.1:10809 --iscsi 127.0.0.1:3260'))
    .action(async (cache: string | undefined, flags: Record<string, unknown>) => {
      const settings = serveSettingsFrom(cache, flags);
      const log = createLog(settings['log-level'], settings['log-format']);
      await runServer(settings, log).finally(() => log.close());
    });
}

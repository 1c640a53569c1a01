import type { Command } from 'commander';
import { runServer } from '../../src/server/daemon.js';
import { LineWriter } from '../../src/server/line-writer.js';
import { createLog } from '../../src/server/server-log.js';
import { addServeOptions, serveSettingsFrom } from '../appliance/serve-options.js';
import { example } from '../options.js';
import { reportFailure } from '../output.js';

export function register(program: Command): void {
  const command = program
    .command('serve')
    .description('Recover a cache, serve its volumes and print their URIs. SIGINT or SIGTERM drains, then exits')
    .argument('[cache]', 'the cache file or device, unless the config file names it');
  addServeOptions(command)
    .addHelpText('after', example('hibachi serve cache.img --dram 4G --nbd 127.0.0.1:10809 --iscsi 127.0.0.1:3260'))
    .action(async (cache: string | undefined, flags: Record<string, unknown>) => {
      const settings = serveSettingsFrom(cache, flags);
      const [stdout, stderr] = [new LineWriter(process.stdout), new LineWriter(process.stderr)];
      const log = await createLog(stderr, settings['log-level'], settings['log-format']);
      try {
        await runServer(settings, log, (uris) => uris.length > 0 && stdout.writeLine(uris.join('\n')));
      } catch (error) {
        reportFailure(error, (text) => stderr.writeLine(text));
      }
      await Promise.all([stdout.close(), stderr.close()]);
    });
}

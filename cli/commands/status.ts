import type { Command } from 'commander';
import { readStatus } from '../../src/server/operate.js';
import { statusText } from '../appliance/status-text.js';
import { example } from '../options.js';
import { print, printJson } from '../output.js';

export function register(program: Command): void {
  program
    .command('status')
    .description('Show a cache and its volumes: from the running server, or from the device if there is none')
    .argument('<cache>', 'the cache file or device')
    .option('--json', 'print one JSON document')
    .addHelpText('after', example('hibachi status cache.img --json'))
    .action(async (cache: string, { json }: { json?: boolean }) => {
      const status = await readStatus(cache);
      if (json) printJson(status);
      else print(statusText(cache, status));
    });
}

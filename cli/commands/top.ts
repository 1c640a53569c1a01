import { setTimeout } from 'node:timers/promises';
import type { Command } from 'commander';
import { HibachiError } from '../../src/base/errors.js';
import { integer, time } from '../../src/base/setting.js';
import { findServer } from '../../src/server/control/client.js';
import { Dashboard } from '../appliance/dashboard.js';
import { Screen } from '../appliance/screen.js';
import { example, parsedBy } from '../options.js';

export function register(program: Command): void {
  program
    .command('top')
    .description('Watch a running server: rates, hits and dirty data, with their recent history')
    .argument('<cache>', 'the cache file or device')
    .option('--interval <time>', 'between two frames (default: 1s)', parsedBy(time(50, 3_600_000).parse))
    .option('--count <n>', 'print this many frames as plain text, then exit', parsedBy(integer(1, 1e9).parse))
    .addHelpText('after', example('hibachi top cache.img'))
    .action(async (cache: string, { interval = 1000, count }: { interval?: number; count?: number }) => {
      const server = await findServer(cache);
      if (!server) throw new HibachiError(`no server of yours is running on ${cache}: start one with "hibachi serve"`);
      const dashboard = new Dashboard(cache, await server.status());
      const fullScreen = process.stdout.isTTY && count === undefined;
      const screen = new Screen(fullScreen);
      try {
        if (fullScreen) screen.show((columns) => dashboard.lines(columns));
        for (let frames = 0; frames !== count; frames++) {
          await setTimeout(interval, undefined, { signal: screen.quit }).catch(() => undefined);
          if (screen.quit.aborted) break;
          dashboard.update(await server.status());
          screen.show((columns) => dashboard.lines(columns));
        }
      } finally {
        screen.close();
      }
    });
}

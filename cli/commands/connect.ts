import { fork } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import type { Command } from 'commander';
import { HibachiError, messageOf } from '../../src/base/errors.js';
import { entryText, type Log, SILENT_LOG } from '../../src/base/log.js';
import { ignore } from '../../src/base/steps.js';
import { type KeeperOptions, startKeeper } from '../../src/host/keeper.js';
import { CUT_SIGNAL } from '../../src/host/keeper-lock.js';
import { NbdDevice } from '../../src/host/kernel-nbd.js';
import { guardAgainstMemoryPressure, notifyServiceManager } from '../../src/linux/process.js';
import { formatNbdUri, parseNbdUri } from '../../src/net/nbd/uri.js';
import { example } from '../options.js';
import { COMMAND_LOG, note, print } from '../output.js';

/** From a keeper in the background to the command that started it. */
type News = { device: string } | { failure: string } | { note: string };

export function register(program: Command): void {
  program
    .command('connect')
    .description("Make an export a block device that outlasts the server's restarts, and print its path")
    .argument('<uri>', 'the export, as "hibachi serve" prints it')
    .argument('[device]', 'such as /dev/nbd0 (default: a free one)')
    .option('--wait', 'wait for a server that is not there yet')
    .option('--foreground', 'keep the device connected from this process, and log to standard error')
    .addHelpText('after', example('hibachi connect nbd://127.0.0.1/default /dev/nbd0'))
    .action(async (uri: string, path: string | undefined, flags: { wait?: boolean; foreground?: boolean }) => {
      const device = path === undefined ? undefined : NbdDevice.parse(path);
      const options = { location: parseNbdUri(uri), device, wait: flags.wait };
      if (!flags.foreground) print(await startInBackground(options));
      else if (process.send) await keepInBackground(options);
      else await keep({ ...options, log: { ...COMMAND_LOG, info: COMMAND_LOG.warn } }, print);
    });
}

async function keep(options: KeeperOptions, onReady: (path: string) => void): Promise<void> {
  const keeper = await startKeeper(options);
  for (const warning of guardAgainstMemoryPressure()) options.log.warn({}, warning);
  process.on(CUT_SIGNAL, () => (keeper.cut(), process.exit()));
  onReady(keeper.device.path);
  notifyServiceManager('READY=1');
  await keeper.keep();
}

async function startInBackground({ location, device, wait }: Omit<KeeperOptions, 'log'>): Promise<string> {
  const words = [formatNbdUri(location), ...(device ? [device.path] : []), ...(wait ? ['--wait'] : [])];
  const child = fork(process.argv[1], ['connect', '--foreground', ...words], {
    cwd: '/',
    detached: true,
    stdio: ['ignore', 'ignore', 'ignore', 'ipc'],
  });
  const path = await new Promise<string>((resolve, reject) => {
    child.on('message', (news: News) => {
      if ('note' in news) note(news.note);
      else if ('device' in news) resolve(news.device);
      else reject(new HibachiError(news.failure));
    });
    const died = (): void => reject(new HibachiError('the background process died: try --foreground to see why'));
    once(child, 'close').then(died, reject);
  });
  child.disconnect();
  child.unref();
  return path;
}

/** Once the command that started it has ended, it logs beside the kernel's own messages on the device. */
async function keepInBackground(options: Omit<KeeperOptions, 'log'>): Promise<void> {
  let isReady = false;
  const tell = (news: News): void => void process.send!(news, ignore);
  const say: Log['warn'] = (fields, message) => {
    const line = `hibachi: ${entryText(fields, message)}`;
    if (!isReady) return tell({ note: line });
    try {
      writeFileSync('/dev/kmsg', `${line}\n`);
    } catch {
      // The device matters more than its log.
    }
  };
  // Ctrl-C on a command that still waits for its server.
  process.on('disconnect', () => isReady || process.exit(1));
  try {
    await keep({ ...options, log: { ...SILENT_LOG, info: say, warn: say } }, (device) => {
      isReady = true;
      tell({ device });
    });
  } catch (error) {
    if (isReady) say({}, messageOf(error));
    else process.send!({ failure: messageOf(error) }, () => process.exit(1));
  }
}

import type { Command } from 'commander';
import { disconnect } from '../../src/host/disconnect.js';
import { NbdDevice } from '../../src/host/kernel-nbd.js';
import { example } from '../options.js';
import { COMMAND_LOG, print } from '../output.js';

export function register(program: Command): void {
  program
    .command('disconnect')
    .description('Flush a device that "hibachi connect" made, and remove it')
    .argument('<device>', 'such as /dev/nbd0')
    .option('--force', 'even if it is mounted or its server is gone: requests that wait then fail')
    .addHelpText('after', example('hibachi disconnect /dev/nbd0'))
    .action(async (path: string, { force = false }: { force?: boolean }) => {
      const device = NbdDevice.parse(path);
      await disconnect(device, force, COMMAND_LOG);
      print(`Disconnected ${device.path}.`);
    });
}

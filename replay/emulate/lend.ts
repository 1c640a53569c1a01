/** Lends a device of this process to a server in another, as an NBD export. */
import type { BlockDevice, SharedDevice } from '../../src/block/block-device.js';
import type { Export } from '../../src/block/export.js';
import { startNbdServer } from '../../src/frontend/nbd/server.js';
import type { Address } from '../../src/net/address.js';

export interface Loan {
  readonly uri: string;
  close(): Promise<void>;
}

export async function lendOverNbd(device: BlockDevice, address: Address): Promise<Loan> {
  const onlyScsi = (): Promise<never> => Promise.reject(new Error('only SCSI asks for this'));
  const shared: SharedDevice = {
    info: device.info,
    read: (...call) => device.read(...call),
    write: (...call) => device.write(...call),
    writeZeroes: (...call) => device.writeZeroes(...call),
    trim: (...call) => device.trim(...call),
    flush: (...call) => device.flush(...call),
    extents: (...call) => device.extents(...call),
    prefetch: () => undefined,
    hold: onlyScsi,
  };
  const lent: Export = {
    name: 'array',
    device: shared,
    scsi: { lun: 0, serial: '', naa: '' },
    state: { load: () => undefined, save: onlyScsi },
  };
  const server = await startNbdServer({
    addresses: [address],
    exports: { list: () => [lent], find: () => lent, onChange: () => () => undefined },
    // Polling would take the processor from the server that is being measured.
    settings: { 'nbd-busy-poll': 'off' },
  });
  return { uri: server.uris(lent.name)[0], close: () => server.close(0) };
}

// One front end before a device that keeps nothing and takes 20 ms, so that all growth of the process is the front end's.
import { setTimeout as sleep } from 'node:timers/promises';
import { FRONT_ENDS } from '../../dist/src/frontend/registry.js';

const [name, settings] = process.argv.slice(2);
const slowly = () => sleep(20);
const volume = {
  name: 'bench',
  scsi: { lun: 0, serial: 'bench', naa: '3000000000000001' },
  state: { load: () => undefined },
  device: {
    info: { sizeBytes: 2 ** 40, sectorBytes: 512, readOnly: false },
    read: (_, into) => (into.fill(1), slowly()),
    write: slowly,
    flush: slowly,
  },
};
const exports = { list: () => [volume], find: () => volume, onChange: () => () => undefined };
const options = { addresses: [{ host: '127.0.0.1', port: 0 }], settings: JSON.parse(settings) };
const running = await FRONT_ENDS.find((frontEnd) => frontEnd.name === name).start(exports, options);
console.log(running.uris(volume.name)[0]);

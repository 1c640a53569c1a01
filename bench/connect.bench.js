// npm run bench -- connect [--rounds N]
import { bootGuest } from '../test/guest/harness/guest.js';
import { NBD_SOCKET, until } from '../test/guest/harness/rig.js';
import { printTable, readArguments, spread } from './support/rounds.js';

export const summary = "how soon a host on `connect` goes on after a killed server's return, in an emulated machine";
export const long = true;

const MIB = 2 ** 20;
const NOW = '${EPOCHREALTIME/./}';
const WRITE = `{ dd if=/dev/zero of=/dev/nbd0 bs=4k count=1 oflag=direct status=none; echo ${NOW} >/run/written; } &`;
/** The server is back when it prints its URI. */
const SERVE = `
  exec 5< <(exec hibachi serve /dev/vda --dram 4M --nbd-memory 64M --nbd unix:${NBD_SOCKET} 2>/dev/null)
  echo $! >/run/pid; read -r <&5; back=${NOW}`;
const KILL = `kill -KILL $(</run/pid); ${until('! grep -qs "^State:.[^Z]" /proc/$(</run/pid)/task/*/status')}`;
const CASES = {
  'in flight at the kill': `
    kill -STOP $(</run/pid); ${WRITE} writer=$!
    ${until("grep -q '[1-9]' /sys/block/nbd0/inflight")}; ${KILL}`,
  'made while the server is away': `${KILL}; ${WRITE} writer=$!`,
};

export async function run(args) {
  const { rounds } = readArguments(args, { rounds: 7 });
  const guest = await bootGuest({ disks: [16 * MIB, 64 * MIB] });
  const rows = Object.keys(CASES).map((name) => ({ name, seconds: [] }));
  try {
    await guest.sh(`
      hibachi format /dev/vda --backing /dev/vdb; ${SERVE}
      hibachi connect 'nbd+unix:///default?socket=${NBD_SOCKET}' /dev/nbd0`);
    for (let round = 0; round < rounds; round++) {
      for (const { name, seconds } of rows) {
        const waitedUs = await guest.sh(`${CASES[name]}; ${SERVE}; wait $writer; echo $(($(</run/written) - back))`);
        seconds.push(waitedUs / 1e6);
      }
    }
  } finally {
    await guest.close();
  }
  const cells = rows.map(({ name, seconds }) => [name, spread(seconds, ' s')]);
  printTable("From the server's return to the answer", ['A write', `Median of ${rounds} (range)`], cells);
}

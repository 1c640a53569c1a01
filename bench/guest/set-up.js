import { join, resolve } from 'node:path';
import { bootGuest } from '../../test/guest/harness/guest.js';
import { makeBareArray } from '../../test/guest/harness/rig.js';

const MSR_TRACES = ['rsrch_1.csv', 'src1_0_head10000.csv', 'hm_0_head20560.csv'];

/** The traces that were named, or else the `usual` ones from the folder in HIBACHI_TRACES. */
export function tracesFrom(paths, usual = MSR_TRACES) {
  const folder = process.env.HIBACHI_TRACES;
  if (paths.length > 0) return paths.map((path) => resolve(path));
  if (folder) return usual.map((name) => resolve(join(folder, name)));
  throw new Error(`Name some traces, or set HIBACHI_TRACES to a folder with ${usual.join(', ')}`);
}

/** Runs `work` in a guest whose /dev/md0 is a RAID5 of six sparse members, with room for 1 TiB. */
export async function withArray(work, { modules = [], ...options } = {}) {
  const disks = Array(6).fill(205 * 2 ** 30);
  const guest = await bootGuest({ disks, modules: ['raid456', 'dm_mod', ...modules], ...options });
  try {
    await makeBareArray(guest);
    // md would write its superblocks whenever the emulator pauses.
    await guest.sh('echo 0 >/sys/block/md0/md/safe_mode_delay');
    await work(guest);
  } finally {
    await guest.close();
  }
}

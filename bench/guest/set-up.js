import { join, resolve } from 'node:path';
import { bootGuest } from '../../test/guest/harness/guest.js';
import { makeBareArray, RIG_MODULES } from '../../test/guest/harness/rig.js';

const MSR_TRACES = ['rsrch_1.csv', 'src1_0_head10000.csv', 'hm_0_head20560.csv'];

/** The traces that were named, or else three of MSR Cambridge's from the folder in HIBACHI_TRACES. */
export function tracesFrom(paths) {
  const folder = process.env.HIBACHI_TRACES;
  if (paths.length > 0) return paths.map((path) => resolve(path));
  if (folder) return tracesFrom(MSR_TRACES.map((name) => join(folder, name)));
  throw new Error(`Name some traces, or set HIBACHI_TRACES to a folder with ${MSR_TRACES.join(', ')}`);
}

/** Runs `work` in a guest whose /dev/md0 is a RAID5 of six sparse members, with room for 300 GiB. */
export async function withArray(work) {
  const guest = await bootGuest({
    disks: Array(6).fill(60 * 2 ** 30),
    nvdimms: [2 ** 28, 2 ** 28],
    modules: [...RIG_MODULES, 'bcache', 'dm_writecache'],
  });
  try {
    await makeBareArray(guest);
    await work(guest);
  } finally {
    await guest.close();
  }
}

// npm run bench -- guest-model [--policy A,B] [--cache SIZE] [TRACE…]
import { basename, join } from 'node:path';
import { parseArgs } from 'node:util';
import { formatTable } from '../dist/cli/output.js';
import { formatCount } from '../dist/replay/simulate/figures.js';
import { planRuns, splitCache } from '../dist/replay/simulate/plan.js';
import { simulate } from '../dist/replay/simulate/simulate.js';
import { parseSize } from '../dist/src/base/units.js';
import { countMembers } from '../test/guest/harness/rig.js';
import { tracesFrom, withArray } from './guest/set-up.js';

export const summary = "the array model's member sectors against those of a real md RAID5, for serial streams";
export const long = true;

export async function run(args) {
  const options = {
    policy: { type: 'string', default: 'hibachi,hybrid-lru,stripe' },
    cache: { type: 'string', default: '8M' },
  };
  const { values, positionals } = parseArgs({ args, options, allowPositionals: true });
  const sizes = [splitCache(parseSize(values.cache))];
  const plans = await planRuns({ policies: values.policy.split(','), sizes, settings: { issue: ['serial'] } });
  const traces = tracesFrom(positionals);
  const rows = [['Trace', 'Policy', 'Sectors read: md', 'Model', 'Ratio', 'Written: md', 'Model', 'Ratio']];
  const pair = (real, model) => [formatCount(real), formatCount(model), (model / real).toFixed(3)];
  await withArray(async (guest) => {
    const iolog = { path: join(guest.share, 'stream.log'), fileName: '/dev/md0' };
    const play = 'fio --name=serial --read_iolog=/share/stream.log --allow_file_create=0 --direct=1 --ioengine=sync';
    for (const trace of traces) {
      for (const plan of plans) {
        const [{ serial }] = (await simulate([trace], [plan], { iologOf: () => iolog })).runs;
        const { readSectors, writeSectors } = await countMembers(guest, () => guest.sh(play));
        const sectors = [
          ...pair(readSectors, serial.memberReadSectors),
          ...pair(writeSectors, serial.memberWriteSectors),
        ];
        rows.push([basename(trace), plan.policy, ...sectors]);
      }
    }
  });
  console.log(formatTable(rows));
}

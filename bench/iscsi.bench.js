import { freePort, IQN, leanInitiator, qemuImg, tgt } from './support/iscsi.js';
import { describeHits } from './support/nbd.js';
import { interleave, printComparison, readArguments } from './support/rounds.js';
import { inLab, measureAlone, MEDIA, MIB } from './support/servers.js';

export const summary = 'read hits and buffered writes over iSCSI, against tgt on a file in RAM';

const RANGE_BYTES = 128 * MIB;
const SHAPE = { requestBytes: 4096, depth: 32, rangeBytes: RANGE_BYTES };
const ROWS = [
  ['4 KiB read hits, depth 32, qemu-img', qemuImg, false, 2],
  ['4 KiB read hits, depth 32, lean initiator', leanInitiator, false, 2],
  ['4 KiB writes, depth 32, qemu-img', qemuImg, true, 1.2],
  ['4 KiB writes, depth 32, lean initiator', leanInitiator, true, 1.2],
];

export async function run(args) {
  const defaults = { rounds: 7, requests: 100_000, only: '', medium: 'disk' };
  const { rounds, requests, only, medium } = readArguments(args, defaults);
  if (!Object.hasOwn(MEDIA, medium)) throw new Error('--medium, where the cache lies, is disk or tmpfs');
  await inLab(async (lab) => {
    const port = await freePort();
    const flags = ['--iscsi', `127.0.0.1:${port}`, '--iqn', IQN];
    const ours = await lab.hibachi({
      backing: lab.image(RANGE_BYTES),
      cacheBytes: 4 * RANGE_BYTES,
      medium: MEDIA[medium],
      flags,
    });
    const servers = [Object.assign(ours, { port, lun: 0 }), await tgt(lab, RANGE_BYTES)];
    const sweep = { requestBytes: 65536, depth: 8, requests: RANGE_BYTES / 65536 };
    for (const server of servers) for (const write of [true, false]) await qemuImg(server, { ...sweep, write });

    const before = await ours.status();
    for (const server of servers) server.freeze();
    for (const [title, load, write, target] of ROWS.filter(([title]) => title.includes(only))) {
      const measure = (server) => measureAlone(server, () => load(server, { ...SHAPE, write, requests }));
      await interleave(servers, 1, measure);
      printComparison(title, servers, await interleave(servers, rounds, measure), { tgt: target });
    }
    ours.thaw();
    const after = await ours.status();
    if (after.pageReads > before.pageReads) console.log(`In hibachi, ${describeHits(before, after)}.`);
  });
}

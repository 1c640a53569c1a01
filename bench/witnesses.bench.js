import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { fio, slowDisk } from './support/nbd.js';
import { figure, printTable, readArguments, verdict } from './support/rounds.js';
import { inLab, MIB, output } from './support/servers.js';

export const summary =
  "what witnesses cost: array reads beside write-back's writes, and the time to check them at a start";

const PARTITIONS = 32;

/** A host gives the export a partition table, and reads data that other disks would not share. */
async function prepare(lab, disk, server) {
  const image = lab.image(1024 * MIB);
  execFileSync('sfdisk', ['--quiet', image], { input: `label: gpt\n${',16M\n'.repeat(PARTITIONS)}` });
  await fio(disk, { rw: 'write', bs: '1m', offset: 600 * MIB, size: 64 * MIB });
  await output('nbdcopy', ['--destination-is-zero', image, server.uri]);
  await server.drain();
  for (let round = 0; round < 2; round++) {
    await fio(server, { rw: 'randread', bs: '4k', offset: 600 * MIB, size: 64 * MIB, number_ios: 40, randseed: round });
    await fio(server, { rw: 'randwrite', bs: '4k', offset: 2 * MIB, size: 500 * MIB, time_based: 1, runtime: 8 });
  }
}

export async function run(args) {
  const { seconds } = readArguments(args, { seconds: 30 });
  await inLab(async (lab) => {
    const disk = await slowDisk(lab);
    const server = await lab.hibachi({ backing: disk.uri, cacheBytes: 8 * MIB, flags: ['--keep-dirty'] });
    await prepare(lab, disk, server);

    // No host reads now, so every read of the array is for a witness.
    const [before] = (await server.status()).volumes;
    await fio(server, { rw: 'randwrite', bs: '4k', iodepth: 8, size: 1024 * MIB, time_based: 1, runtime: seconds });
    const [after] = (await server.status()).volumes;
    const [reads, writes] = ['arrayReads', 'arrayWrites'].map((counter) => after[counter] - before[counter]);
    server.child.kill('SIGTERM');
    await once(server.child, 'exit');

    const [requestsBefore, startMs] = [disk.requests().length, Date.now()];
    await server.serve();
    const [readyMs, requests] = [Date.now(), disk.requests().slice(requestsBefore)];
    const checkSeconds = (requests.at(-1).endMs - requests[0].startMs) / 1000;
    printTable(
      `Before the slow disk, with ${PARTITIONS} partitions`,
      ['What', 'Measured', 'Target'],
      [
        [
          'Witness reads for each write of write-back',
          `${reads} / ${writes} = ${figure((100 * reads) / writes)}%`,
          verdict('2%', reads < 0.02 * writes),
        ],
        [
          'The check at a start',
          `${requests.length} requests in ${figure(checkSeconds)} s`,
          verdict('5 s', checkSeconds < 5),
        ],
        ['The whole start', `${figure((readyMs - startMs) / 1000)} s`],
      ],
    );
  });
}

// The set-up that guest tests and benchmarks share: six disks, a DAX mount, and a server with the kernel as its client.
import { readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

export const MEMBERS = ['a', 'b', 'c', 'd', 'e', 'f'].map((letter) => `/dev/vd${letter}`);
export const RIG_MODULES = ['raid456', 'dm_mod', 'nbd', 'nfit', 'nd_pmem', 'ext4'];
export const NBD_SOCKET = '/run/nbd.sock';

/** A line of shell that waits for a condition. */
export const until = (condition) => `until ${condition}; do sleep 0.5; done`;

/** The paper's array, without a bitmap, whose writes would depend on time. Blank disks need no first resync. */
export function makeBareArray(guest) {
  return guest.sh(
    `mdadm --create /dev/md0 --run --level=5 --raid-devices=6 --assume-clean --bitmap=none ${MEMBERS.join(' ')}`,
  );
}

/** Mounts ext4 with DAX on /mnt/pmem, from the first NVDIMM. */
export function mountDax(guest) {
  return guest.sh(`
    ndctl create-namespace --force --reconfig=namespace0.0 --mode=fsdax
    mkfs.ext4 -q -b 4096 /dev/pmem0
    mkdir -p /mnt/pmem
    mount -o dax=always /dev/pmem0 /mnt/pmem`);
}

/** The whole lines of a file in the guest's /share. */
export function sharedLines(guest, name) {
  return readFileSync(join(guest.share, name), { encoding: 'utf8', flag: 'a+' }).split('\n').slice(0, -1);
}

/** Waits until `job` has written so many lines. It polls from the host, since a loop in the guest would slow the job. */
export async function awaitLines(guest, name, count, job) {
  const ended = job.catch((error) => ({ stderr: error.message }));
  while (sharedLines(guest, name).length < count) {
    const result = await Promise.race([ended, setTimeout(200)]);
    if (result) throw new Error(`A job ended before it had written ${count} lines to ${name}: ${result.stderr}`);
  }
}

/** Resolves once `hibachi serve` has printed its URI. `stop` gives its exit code and output. */
export async function startServer(guest, cache, flags = '') {
  for (const name of ['serve.out', 'serve.pid']) rmSync(join(guest.share, name), { force: true });
  const ended = guest.run(
    `hibachi serve ${cache} --nbd unix:${NBD_SOCKET} ${flags} >/share/serve.out &
    echo $! >/share/serve.pid
    wait $!`,
    { timeoutMs: 3_600_000 },
  );
  await awaitLines(guest, 'serve.out', 1, ended);
  const pid = Number(sharedLines(guest, 'serve.pid')[0]);
  return {
    pid,
    async stop(signal = 'TERM') {
      await guest.sh(`kill -${signal} ${pid}`);
      return ended;
    },
  };
}

/** Makes an export /dev/nbd0. The timeout allows for emulation on a busy host. */
export function connectNbd(guest, name = 'default') {
  return guest.sh(`nbd-client -unix ${NBD_SOCKET} /dev/nbd0 -name ${name} -timeout 600`);
}

/** The members' counters since boot, summed. */
export async function memberCounts(guest) {
  const lines = await guest.sh(`cat ${MEMBERS.map((member) => `/sys/block/${member.slice(5)}/stat`).join(' ')}`);
  const rows = lines.split('\n').map((line) => line.trim().split(/\s+/).map(Number));
  const [reads, , readSectors, , writes, , writeSectors] = rows.reduce((sum, row) =>
    sum.map((value, at) => value + row[at]),
  );
  return { reads, readSectors, writes, writeSectors };
}

/** What `work` cost the members. */
export async function countMembers(guest, work) {
  const before = await memberCounts(guest);
  await work();
  const after = await memberCounts(guest);
  return Object.fromEntries(Object.keys(after).map((name) => [name, after[name] - before[name]]));
}

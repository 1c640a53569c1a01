// The set-up that guest tests and benchmarks share: six disks, a DAX mount, and a server with the kernel as its client.

export const MEMBERS = ['a', 'b', 'c', 'd', 'e', 'f'].map((letter) => `/dev/vd${letter}`);
export const RIG_MODULES = ['raid456', 'dm_mod', 'nbd', 'nfit', 'nd_pmem', 'ext4'];
export const NBD_SOCKET = '/run/nbd.sock';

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

/** Resolves once `hibachi serve` has printed its URI. `ended` gives its exit code and output. */
export async function startServer(guest, cache, flags = '') {
  await guest.sh('rm -f /run/serve.*');
  const ended = guest
    .run(
      `hibachi serve ${cache} --nbd unix:${NBD_SOCKET} ${flags} >/run/serve.out &
      echo $! >/run/serve.pid
      wait $!`,
      { timeoutMs: 3_600_000 },
    )
    .catch((error) => ({ code: undefined, stderr: error.message }));
  const ready = await guest.run(`
    until [ -s /run/serve.pid ]; do sleep 0.1; done
    until [ -s /run/serve.out ]; do kill -0 $(</run/serve.pid); sleep 0.5; done`);
  if (ready.code !== 0) throw new Error(`hibachi serve ended early: ${(await ended).stderr}`);
  const pid = Number(await guest.sh('cat /run/serve.pid'));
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

// Puts each cache in front of the guest's /dev/md0. `start` gives the device to write to, `drain`, and `stop`.
import { connectNbd, startServer } from '../../test/guest/harness/rig.js';

/** The kernel's caches get no DRAM for data, so ours gets next to none. */
const DRAM = '64K';
/** bcache's data follows its superblock. One stripe on, the trace's stripes are still the array's. */
const STRIPE_SECTORS = 5120;

/** The first `cacheBytes` of the second NVDIMM, blank. */
const makeCacheDevice = (cacheBytes) => `
  grep -qx 1 /sys/block/pmem1/queue/dax || ndctl create-namespace --force --reconfig=namespace1.0 --mode=fsdax >&2
  dd if=/dev/zero of=/dev/pmem1 bs=1M count=1 conv=fsync status=none
  dmsetup create small --table "0 ${cacheBytes / 512} linear /dev/pmem1 0"
  dmsetup mknodes`;
const REMOVE_CACHE_DEVICE = 'until dmsetup remove small; do sleep 0.2; done';

async function mdAlone() {
  return { device: '/dev/md0', drain() {}, stop() {} };
}

/** Blocks of 512 bytes, since the traces are not aligned to more. */
async function writecache(guest, cacheBytes) {
  await guest.sh(`${makeCacheDevice(cacheBytes)}
    dmsetup create cached --table "0 $(blockdev --getsz /dev/md0) writecache p /dev/md0 /dev/mapper/small 512 0"
    dmsetup mknodes`);
  return {
    device: '/dev/mapper/cached',
    drain: () => guest.sh('dmsetup message cached 0 flush'),
    stop: () => guest.sh(`dmsetup remove cached; ${REMOVE_CACHE_DEVICE}`),
  };
}

/** Its smallest buckets. It would take emulation's latency for congestion and bypass the cache, so that is off. */
async function bcache(guest, cacheBytes) {
  const settings = '/sys/block/md0/bcache';
  const name = await guest.sh(`${makeCacheDevice(cacheBytes)}
    dd if=/dev/zero of=/dev/md0 bs=1M count=1 conv=fsync status=none
    make-bcache --writeback --data-offset ${STRIPE_SECTORS} --bucket 4k --block 512 -C /dev/mapper/small -B /dev/md0 >&2
    echo /dev/md0 >/sys/fs/bcache/register
    echo /dev/mapper/small >/sys/fs/bcache/register
    echo 0 | tee ${settings}/cache/congested_{read,write}_threshold_us >&2
    grep -q '\\[writeback]' ${settings}/cache_mode
    basename $(readlink ${settings}/dev)`);
  return {
    device: `/dev/${name}`,
    drain: () =>
      guest.sh(`
        echo 0 | tee ${settings}/writeback_{percent,delay}
        echo 1 >${settings}/writeback_running
        until grep -qx clean ${settings}/state; do sleep 0.2; done`),
    stop: () =>
      guest.sh(`
        cache=$(realpath ${settings}/cache)
        echo 1 >${settings}/stop
        echo 1 >$cache/unregister
        while [ -e ${settings} ]; do sleep 0.2; done
        ${REMOVE_CACHE_DEVICE}`),
  };
}

/** The emulator's pauses would pass for idle time, so idle write-back is off. */
const ours = (policy) => async (guest, cacheBytes) => {
  const cache = '/mnt/pmem/cache';
  await guest.sh(`rm -f ${cache}; hibachi format ${cache} --size ${cacheBytes} --backing /dev/md0`);
  const server = await startServer(guest, cache, `--policy ${policy} --dram ${DRAM} --idle-flush off`);
  await connectNbd(guest);
  return {
    device: '/dev/nbd0',
    async drain() {
      await guest.sh('nbd-client -d /dev/nbd0');
      const { code, stderr } = await server.stop();
      if (code !== 0) throw new Error(`the drain failed: ${stderr}`);
    },
    stop() {},
  };
};

export const KERNEL_CACHES = { 'dm-writecache': writecache, bcache };
export const CACHES = { md: mdAlone, ...KERNEL_CACHES, hibachi: ours('hibachi'), stripe: ours('stripe') };

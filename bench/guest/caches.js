// Puts each cache in front of the guest's /dev/md0, and gives two scripts: `play` ends with the drain; `stop` cleans up.
import { join } from 'node:path';
import { quoted } from '../../test/guest/harness/guest.js';

/** The trace, as a fio log in the guest's /share. */
export const LOG_NAME = 'trace.log';
/** bcache's data follows its superblock. One stripe on, the trace's stripes are still the array's. */
const STRIPE_SECTORS = 5120;

/** The first `cacheBytes` of the second NVDIMM, blank. */
const makeCacheDevice = (cacheBytes) => `
  grep -qx 1 /sys/block/pmem1/queue/dax || ndctl create-namespace --force --reconfig=namespace1.0 --mode=fsdax >&2
  dd if=/dev/zero of=/dev/pmem1 bs=1M count=1 conv=fsync status=none
  dmsetup create small --table "0 ${cacheBytes / 512} linear /dev/pmem1 0"
  dmsetup mknodes`;
const REMOVE_CACHE_DEVICE = 'until dmsetup remove small; do sleep 0.2; done';

const replayOn = (device) => `
  fio --name=replay --read_iolog=/share/${LOG_NAME} --replay_redirect=${device} --allow_file_create=0 \
    --replay_no_stall=1 --direct=1 --ioengine=psync --end_fsync=1`;

function mdAlone() {
  return { play: replayOn('/dev/md0'), stop: '' };
}

/** Blocks of 512 bytes, since the traces are not aligned to more. With FUA, its default, members could merge less. */
async function writecache(guest, cacheBytes) {
  await guest.sh(`${makeCacheDevice(cacheBytes)}
    dmsetup create cached --table "0 $(blockdev --getsz /dev/md0) writecache p /dev/md0 /dev/mapper/small 512 1 nofua"
    dmsetup mknodes`);
  return {
    play: `${replayOn('/dev/mapper/cached')}; dmsetup message cached 0 flush`,
    stop: `dmsetup remove cached; ${REMOVE_CACHE_DEVICE}`,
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
    play: `${replayOn(`/dev/${name}`)}
      echo 0 | tee ${settings}/writeback_{percent,delay}
      echo 1 >${settings}/writeback_running
      until grep -qx clean ${settings}/state; do sleep 0.2; done`,
    stop: `
      cache=$(realpath ${settings}/cache)
      echo 1 >${settings}/stop
      echo 1 >$cache/unregister
      while [ -e ${settings} ]; do sleep 0.2; done
      ${REMOVE_CACHE_DEVICE}`,
  };
}

const ours = (policy) => (_guest, cacheBytes) => ({
  play: `node ${quoted(join(import.meta.dirname, 'play-through-engine.js'))} /share/${LOG_NAME} ${policy} ${cacheBytes}`,
  stop: '',
});

export const KERNEL_CACHES = { 'dm-writecache': writecache, bcache };
export const CACHES = { md: mdAlone, ...KERNEL_CACHES, hibachi: ours('hibachi'), stripe: ours('stripe') };

// The caches that are put in front of the guest's /dev/md0. Each gives the scripts `start`, `play`, which ends with the
// drain, and `stop`. Their cache device is /dev/mapper/fast, a RAM disk, so that only the array's members are logged.
import { join } from 'node:path';
import { quoted } from '../../test/guest/harness/guest.js';
import { MARK } from './member-log.js';

/** The trace, as a fio log in the guest's /share. */
export const LOG_NAME = 'trace.log';
export const CACHE_MODULES = ['dm_cache', 'dm_cache_smq', 'dm_writecache'];

const KIB = 1024;
const STRIPE_SECTORS = 5120;
const MD_THREAD = '$(grep -lx md0_raid5 /proc/[0-9]*/comm | cut -d/ -f3)';
const ARRAY_SECTORS = '$(blockdev --getsz /dev/md0)';
/** dm-cache keeps its metadata on a device of its own, which is not counted against it. */
const METADATA_SECTORS = 65536;

const makeDevices = (cacheBytes) => `
  modprobe brd rd_nr=1 rd_size=${cacheBytes / KIB + METADATA_SECTORS / 2}
  dmsetup create fast --table "0 ${cacheBytes / 512} linear /dev/ram0 0"
  dmsetup create metadata --table "0 ${METADATA_SECTORS} linear /dev/ram0 ${cacheBytes / 512}"
  dmsetup mknodes`;
const REMOVE_DEVICES = `
  for name in fast metadata; do until dmsetup remove $name; do sleep 0.2; done; done
  rmmod brd`;

const replayOn = (device, drain = '') => `
  ${MARK}
  fio --name=replay --read_iolog=/share/${LOG_NAME} --replay_redirect=${device} --allow_file_create=0 \
    --replay_no_stall=1 --direct=1 --ioengine=psync --end_fsync=1 --gtod_reduce=1 --disk_util=0 --scramble_buffers=0
  ${drain}
  ${MARK}`;

/** The kernel's caches keep no data in DRAM, so they get ours as more cache device. */
const allOf = ({ dramBytes, deviceBytes }) => dramBytes + deviceBytes;

function mapped(cell, target, drain) {
  return {
    start: `${makeDevices(allOf(cell))}
      dmsetup create cached --table "0 ${ARRAY_SECTORS} ${target}"
      dmsetup mknodes`,
    play: replayOn('/dev/mapper/cached', `dmsetup status cached\n${drain}`),
    stop: `dmsetup remove --retry cached; ${REMOVE_DEVICES}`,
  };
}

/** Its documents recommend blocks of 4 KiB, which refuse a request that is not aligned to them. */
const writecache = (options) => (cell) =>
  mapped(
    cell,
    `writecache s /dev/md0 /dev/mapper/fast ${cell.isAligned ? 4096 : 512} ${options.length} ${options.join(' ')}`,
    'dmsetup message cached 0 flush',
  );

/** The `cleaner` policy drains it. Field 14 of its status counts the dirty blocks. */
const dmCache = (blockBytes, migrationSectors) => (cell) => {
  const target = (policy, sectors) =>
    `cache /dev/mapper/metadata /dev/mapper/fast /dev/md0 ${blockBytes / 512} 2 metadata2 writeback ` +
    `${policy} 2 migration_threshold ${sectors}`;
  return mapped(
    cell,
    target('smq', migrationSectors),
    `dmsetup reload cached --table "0 ${ARRAY_SECTORS} ${target('cleaner', 2 ** 20)}"
    dmsetup resume cached
    until [ "$(dmsetup status cached | cut -d' ' -f14)" = 0 ]; do sleep 0.5; done`,
  );
};

/**
 * It refuses a device of 512 buckets or fewer, so small caches get smaller buckets than its 512 KiB. It would take
 * emulation's latency for congestion and bypass the cache, so that is always off. Detaching drains it.
 */
const bcache = (tuned) => (cell) => {
  const settings = '/sys/block/md0/bcache';
  const bucketKib = Math.max(4, Math.min(512, 2 ** Math.floor(Math.log2(allOf(cell) / KIB / 1024))));
  const tuning = Object.entries(tuned ?? {}).map(([name, value]) => `echo ${value} >${settings}/${name}`);
  return {
    start: `${makeDevices(allOf(cell))}
      modprobe bcache ${tuned ? 'bch_cutoff_writeback=70 bch_cutoff_writeback_sync=90' : ''}
      dd if=/dev/zero of=/dev/md0 bs=1M count=1 conv=fsync status=none
      make-bcache --writeback ${tuned ? `--data-offset ${STRIPE_SECTORS}` : ''} --bucket ${bucketKib}k --block 512 \
        -C /dev/mapper/fast -B /dev/md0
      echo /dev/md0 >/sys/fs/bcache/register
      echo /dev/mapper/fast >/sys/fs/bcache/register
      until [ -e ${settings}/cache ]; do sleep 0.2; done
      echo 0 | tee ${settings}/cache/congested_{read,write}_threshold_us
      ${tuning.join('\n')}
      grep -q '\\[writeback]' ${settings}/cache_mode`,
    play: replayOn(
      `/dev/$(basename $(readlink ${settings}/dev))`,
      `grep . ${settings}/{dirty_data,stats_total/{cache_hits,cache_misses,bypassed}}
      echo 0 >${settings}/writeback_percent
      echo 1 >${settings}/detach
      until grep -qx 'no cache' ${settings}/state; do sleep 0.5; done`,
    ),
    stop: `
      cache=$(echo /sys/fs/bcache/*-*-*)
      echo 1 >${settings}/stop
      echo 1 >$cache/unregister
      while [ -e ${settings} ] || [ -e $cache ]; do sleep 0.2; done
      until rmmod bcache; do sleep 0.2; done
      ${REMOVE_DEVICES}`,
  };
};

/**
 * Emulated, Node computes for longer than the scheduler holds back the members' answers, so it runs in real time.
 * md's thread goes before it, as it would on a core of its own.
 */
function hibachi({ dramBytes, deviceBytes }) {
  const script = quoted(join(import.meta.dirname, 'play-through-engine.js'));
  return {
    start: makeDevices(deviceBytes),
    play: `
      echo -1 >/proc/sys/kernel/sched_rt_runtime_us
      chrt --rr --pid 2 ${MD_THREAD}
      chrt --rr 1 node ${script} /share/${LOG_NAME} /dev/mapper/fast ${dramBytes}`,
    stop: `chrt --other --pid 0 ${MD_THREAD}; rm -rf /var/lib/hibachi/*; ${REMOVE_DEVICES}`,
  };
}

export const PEERS = ['bcache', 'dm-cache', 'dm-writecache'];

/** A peer's defaults are in write-back mode. dm-cache has no default block size, so it has LVM's. */
export const CACHES = {
  none: () => ({ start: '', play: replayOn('/dev/md0'), stop: '' }),
  bcache: bcache(false),
  'bcache-lazy': bcache({ sequential_cutoff: 0, writeback_percent: 40 }),
  'bcache-eager': bcache({ sequential_cutoff: 0, writeback_percent: 0, writeback_delay: 1 }),
  'dm-cache': dmCache(64 * KIB, 2048),
  'dm-cache-tuned': dmCache(256 * KIB, 32768),
  'dm-writecache': writecache([]),
  // By default it stops writing back for as long as a full cache sends writes past it.
  'dm-writecache-tuned': writecache(['pause_writeback', 0, 'high_watermark', 90, 'low_watermark', 50]),
  hibachi,
};

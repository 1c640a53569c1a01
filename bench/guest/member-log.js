// What the guest's disks were asked, from QEMU's own trace of them, and the time that it takes by the disk model.
import { diskTimingFrom, moveMs } from '../../dist/replay/model/disk-timing.js';

/**
 * A virtual disk answers before the emulated CPU can ask again, so no queue would form at it, and a cache would gain
 * nothing by sending many writes at once. So the members' interrupts become threads that run only when all else waits.
 * The disks are then far slower than the CPU, as real ones are, however busy the host is.
 */
export const SLOW_MEMBERS = {
  guestOptions: {
    kernelFlags: ['threadirqs', 'oops=panic'],
    events: ['virtio_blk_handle_read', 'virtio_blk_handle_write', 'virtio_blk_req_complete', 'virtio_notify_irqfd'],
  },
  // The latency is how far the scheduler lets other threads run ahead of an idle one.
  script: `
    mount -t debugfs debug /sys/kernel/debug
    echo 1000000000 >/sys/kernel/debug/sched/latency_ns
    for member in /sys/block/vd?; do
      thread=$(grep -l "^irq/.*-$(basename $(realpath $member/device))-req" /proc/[0-9]*/comm)
      chrt --idle --pid 0 $(echo $thread | cut -d/ -f3)
    done`,
};

/** A read that nothing else makes. One stands in the log before the first request, and one after the drain. */
export const MARK = 'dd if=/dev/vda of=/dev/null iflag=direct bs=1536 count=1 status=none';
const MARK_LINE = /^.*handle_read.* sector 0 nsectors 3\n/m;

const EVENT_LINE = /virtio_(?:blk_)?(?:handle_)?(\w+) vdev (\S+) (?:req|vq) (\S+)(?: sector (\d+) nsectors (\d+))?/g;
const SECTORS_PER_PAGE = 8;

/** The part of QEMU's log that lies between the two marks. */
export function betweenMarks(log) {
  const parts = log.split(MARK_LINE);
  if (parts.length !== 3) throw new Error(`QEMU's log has ${parts.length - 1} marks, where it should have two`);
  if (!parts[1].includes('virtio_notify_irqfd')) throw new Error("QEMU's log has no interrupts of the members");
  return parts[1];
}

/**
 * A disk sorts what it has been given. So requests that were at a member together are served in one ascending sweep,
 * the reads first. They were together unless the guest took the answer to one before it sent the other.
 */
export function scoreMembers(log, timing = diskTimingFrom()) {
  const score = { seconds: 0, sweeps: 0, reads: 0, writes: 0, readBytes: 0, writtenBytes: 0 };
  const members = new Map();
  const sweep = (member, count) => {
    const requests = member.queue.splice(0, count).sort((a, b) => a.isWrite - b.isWrite || a.page - b.page);
    for (const { page, pages } of requests) {
      score.seconds += (moveMs(timing, page - (member.head ?? page)) + pages * timing.pageMs) / 1000;
      member.head = page + pages;
    }
    if (count > 0) score.sweeps++;
  };
  for (const [, event, device, id, sector, sectors] of log.matchAll(EVENT_LINE)) {
    // `answered` is how long the queue was at the last answer to one of its requests, and `taken` at the one before.
    if (!members.has(device)) members.set(device, { queue: [], answered: 0, taken: 0 });
    const member = members.get(device);
    if (event === 'req_complete') {
      member.taken = member.answered;
      const index = member.queue.findLastIndex((request) => request.id === id && !request.isAnswered);
      if (index < 0) continue;
      member.queue[index].isAnswered = true;
      member.answered = member.queue.length;
    } else if (event === 'notify_irqfd') {
      // QEMU interrupts for an answer only if the guest has taken all earlier ones.
      sweep(member, member.taken);
      member.answered = member.queue.some((request) => request.isAnswered) ? member.queue.length : 0;
      member.taken = 0;
    } else {
      const isWrite = event === 'write';
      score[isWrite ? 'writes' : 'reads']++;
      score[isWrite ? 'writtenBytes' : 'readBytes'] += sectors * 512;
      const page = Math.floor(sector / SECTORS_PER_PAGE);
      member.queue.push({ id, isWrite, page, pages: Math.ceil((+sector + +sectors) / SECTORS_PER_PAGE) - page });
    }
  }
  for (const member of members.values()) sweep(member, member.queue.length);
  return score;
}

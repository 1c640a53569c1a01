// How the benchmark beside the kernel's caches scores QEMU's log of a member disk.
import { expect, it } from 'vitest';
import { scoreMembers } from '../../bench/guest/member-log.js';

/** A page costs nothing, and any move but a short step forward 1 s. */
const TIMING = { pageMs: 0, rotationMs: 1000, settleMs: 0, strokeMs: 0, trackPages: 400, sizePages: 2 ** 30 };

/** `r5` reads page 5, `a5` answers it, and `!` is an interrupt. */
function scoreOf(words) {
  const lines = words.split(' ').map((word) => {
    const [kind, page] = [word[0], word.slice(1)];
    if (kind === '!') return 'virtio_notify_irqfd vdev 0x1 vq 0x2';
    if (kind === 'a') return `virtio_blk_req_complete vdev 0x1 req 0x${page} status 0`;
    return `virtio_blk_handle_${kind === 'r' ? 'read' : 'write'} vdev 0x1 req 0x${page} sector ${8 * page} nsectors 8`;
  });
  const { sweeps, seconds } = scoreMembers(lines.join('\n'), TIMING);
  return [sweeps, seconds];
}

it.each([
  ['each waits for the last answer', 'w9 a9 ! w5 a5 ! w1 a1 !', [3, 2]],
  ['the guest has not taken the answers', 'w9 a9 ! w5 a5 w1 a1', [1, 0]],
  ['they were sent together, and answered apart', 'w9 w5 w1 a9 ! a5 ! a1 !', [1, 0]],
  ['writes follow their reads', 'r5 r1 a5 ! a1 w5 a5 ! w1 a1', [2, 1]],
])('sorts requests only if they were at the disk together: %s', (_, words, expected) => {
  expect(scoreOf(words)).toEqual(expected);
});

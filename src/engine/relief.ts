import type { Cache } from './memory/placement.js';
import { SlotState } from '../store/space/slot-table.js';
import type { VolumeSet } from './volumes/volume-set.js';

/**
 * Finds slots for writes that wait. Usually the policy has let pages go, and write-back and a commit only need
 * starting. When it has not (a volume at `max-dirty`, or behind another's stuck pages) this takes them by force.
 */
export function relieve(cache: Cache, volumes: VolumeSet): void {
  const { committer, budget, pool, media } = cache.buffer;
  const services = [...volumes.services.values()];
  pool.serveSoon();
  for (const { volume, writeBack } of services) {
    if (media.driver.failure) volume.account.close(media.driver.failure);
    writeBack.wake();
  }
  if (committer.retiring > 0) return committer.start();
  if (committer.writesInFlight > 0) return;

  for (const { volume, writeBack } of services) {
    if (volume.account.waiters.length === 0 || writeBack.busy || pool.mayTake(volume.account)) continue;
    const holds = (candidate: typeof volume): boolean => candidate.dirty.count(SlotState.Held) > 0;
    const donor = [volume, ...volumes.services.keys()].find((other) => holds(other) && !other.account.stuck);
    if (donor) cache.releaseOldest(donor, budget.batchPages);
    if (donor !== volume) cache.clean.shed(budget.batchPages);
    // Pages that cannot be written fill the slots below the fence, and copies must not keep a sound volume waiting.
    if (!donor && !volume.account.stuck && cache.buffer.free.count <= budget.reservePages) cache.store?.giveRoomBack();
  }
}

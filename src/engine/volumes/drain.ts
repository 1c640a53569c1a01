/** Moves what is dirty to the arrays, and says what stayed behind. Hosts may go on writing meanwhile. */
import { sleep } from '../../base/clock.js';
import { asBlockError, type BlockError } from '../../base/errors.js';
import { PAGE_BYTES, pageOf } from '../../block/page.js';
import { type Cache, PAGES_PER_TURN } from '../memory/placement.js';
import type { DrainReport } from '../management.js';
import { RangeList } from '../../block/ranges.js';
import type { Service } from './service.js';
import { isDirty, SlotState } from '../../store/space/slot-table.js';
import { ignore } from '../../base/steps.js';
import type { Volume } from './volume.js';

const ATTEMPTS = 3;
const PAUSE_MS = 200;

export interface DrainTarget {
  readonly volume: Volume;
  /** Absent while the backing is missing. */
  readonly service: Service | undefined;
}

/** Lets the policy release its dirty pages in the order that it thinks best, for a drain of the whole cache. */
async function releaseByPolicy(cache: Cache): Promise<void> {
  for (let left = cache.policy.gauges().dirtyPages; left > 0; left -= PAGES_PER_TURN) {
    if (!cache.cleanNext(Math.min(left, PAGES_PER_TURN))) return;
    if (left > PAGES_PER_TURN) await sleep(cache.clock, 0);
  }
}

export async function drain(cache: Cache, targets: readonly DrainTarget[], wholeCache: boolean): Promise<DrainReport> {
  const { committer, media } = cache.buffer;
  const written = (): number => targets.reduce((sum, { service }) => sum + (service?.writeBack.writtenPages ?? 0), 0);
  const writtenBefore = written();
  for (const { volume } of targets) volume.dirty.age();
  if (wholeCache) await releaseByPolicy(cache);
  const troubles = await Promise.all(targets.map((target) => drainVolume(cache, target)));
  await committer.settle().catch(ignore);

  const reports = await Promise.all(targets.map(({ volume }, index) => leftovers(cache, volume, troubles[index])));
  const [kept, lost] = [reports.flatMap((report) => report.kept), reports.flatMap((report) => report.lost)];
  const cacheProblem = media.driver.failure?.message;
  const complete = kept.length === 0 && lost.length === 0 && cacheProblem === undefined;
  return { complete, drainedBytes: (written() - writtenBefore) * PAGE_BYTES, kept, lost, cacheProblem };
}

/** Resolves to the reason if it could not finish. */
async function drainVolume(cache: Cache, { volume, service }: DrainTarget): Promise<BlockError | undefined> {
  const { dirty } = volume;
  const trouble = (): BlockError | undefined =>
    dirty.total > dirty.count(SlotState.Damaged) ? volume.explain('the drain could not finish') : undefined;
  if (!service) return trouble();

  for (const list of [dirty.old, dirty.stream]) {
    for (let left = dirty.count(SlotState.Held); left > 0; left -= PAGES_PER_TURN) {
      if (cache.release(volume, list, PAGES_PER_TURN) < PAGES_PER_TURN) break;
      await sleep(cache.clock, 0);
    }
  }
  for (let attempt = 1; ; attempt++) {
    for (let left = dirty.count(SlotState.Failed); left > 0; left -= PAGES_PER_TURN) {
      dirty.retry(PAGES_PER_TURN);
      if (left > PAGES_PER_TURN) await sleep(cache.clock, 0);
    }
    if (!(await service.writeBack.finishQueued())) return trouble();
    if (!volume.problem) break;
    if (attempt === ATTEMPTS) return trouble();
    await sleep(cache.clock, PAUSE_MS);
  }
  return service.inTime(service.array.flushOwed()).then(() => undefined, asBlockError);
}

async function leftovers(
  cache: Cache,
  volume: Volume,
  trouble: BlockError | undefined,
): Promise<Pick<DrainReport, 'kept' | 'lost'>> {
  const { slots } = cache.buffer;
  const [kept, lost] = [new RangeList(), new RangeList()];
  if (trouble || volume.dirty.lostBytes > 0) {
    await cache.eachSlot((slot, state) => {
      if (!isDirty(state) || cache.buffer.volumeOf(slot) !== volume) return;
      lost.add(pageOf(slots.keyOf(slot)), slots.lost[slot]);
      if (trouble && state !== SlotState.Damaged) kept.add(pageOf(slots.keyOf(slot)), slots.valid[slot]);
    });
  }
  if (!trouble) return { kept: [], lost: lost.report(volume.name) };
  const { code, message: cause } = trouble;
  return {
    kept: [{ volume: volume.name, bytes: kept.bytes, ranges: kept.ranges(), code, cause }],
    lost: lost.report(volume.name),
  };
}

/** Moves what is dirty to the arrays, and says what stayed behind. Hosts may go on writing meanwhile. */
import type { Cancellation } from '../../base/cancellation.js';
import { type Clock, sleep } from '../../base/clock.js';
import { asBlockError, BlockError, type BlockErrorCode } from '../../base/errors.js';
import { ignore } from '../../base/steps.js';
import { PAGE_BYTES, pageOf, PAGES_PER_TURN } from '../../block/page.js';
import { RangeList, type VolumeRanges } from '../../block/ranges.js';
import type { Store } from '../../store/store.js';
import type { Placement } from '../memory/placement.js';
import type { Service } from './service.js';
import type { Volume } from './volume.js';

const ATTEMPTS = 3;
const PAUSE_MS = 200;

export interface DrainReport {
  /** True if the arrays hold every write that was answered before the drain began, and the cache has recorded that. */
  readonly complete: boolean;
  readonly drainedBytes: number;
  /** Still in the cache, because the array would not take it. */
  readonly kept: readonly (VolumeRanges & { readonly code: BlockErrorCode; readonly cause: string })[];
  /** Damaged on the cache device. */
  readonly lost: readonly VolumeRanges[];
  readonly cacheProblem?: string;
}

export class Drain {
  constructor(
    private readonly store: Store,
    private readonly placement: Placement,
    private readonly clock: Clock,
    private readonly cancellation: Cancellation | undefined,
  ) {}

  /** It rejects only if it is cancelled. What was not yet written is then held as before. */
  async run(volumes: readonly Volume[]): Promise<DrainReport> {
    const { store } = this;
    // A volume that comes back meanwhile is not this drain's to judge.
    const services = volumes.map((volume) => volume.service);
    const written = (): number => services.reduce((sum, service) => sum + (service?.writeBack.writtenPages ?? 0), 0);
    const writtenBefore = written();
    for (const service of services) service?.writeBack.beginDrain();
    for (const { pages } of volumes) pages.age();
    // The policy knows the best order, but cannot be asked for one volume alone.
    const dirtyPages = volumes.length === store.volumes.length ? this.placement.policy.gauges().dirtyPages : 0;
    await this.inTurns(dirtyPages, (limit) => this.placement.cleanNext(limit));
    const troubles = await Promise.all(volumes.map((volume, index) => this.drainVolume(volume, services[index])));
    const cancelled = this.cancellation?.cancelled ?? false;
    for (const service of services) service?.writeBack.endDrain(cancelled);
    if (cancelled) {
      throw new BlockError('ECANCELED', 'the drain was cancelled, and what is still dirty stays in the cache');
    }
    await store.settle().catch(ignore);

    const reports = await Promise.all(volumes.map((volume, index) => this.leftovers(volume, troubles[index])));
    const [kept, lost] = [reports.flatMap((report) => report.kept), reports.flatMap((report) => report.lost)];
    const cacheProblem = store.health.failure?.message;
    const complete = kept.length === 0 && lost.length === 0 && cacheProblem === undefined;
    return { complete, drainedBytes: (written() - writtenBefore) * PAGE_BYTES, kept, lost, cacheProblem };
  }

  /** Resolves to the reason if it could not finish. */
  private async drainVolume(volume: Volume, service: Service | undefined): Promise<BlockError | undefined> {
    const { pages } = volume;
    const unfinished = (): BlockError => volume.explain('the drain could not finish');
    const trouble = (): BlockError | undefined =>
      pages.unwrittenPages > pages.damagedPages ? unfinished() : undefined;
    if (!service) return trouble();
    const { writeBack, array } = service;
    await this.inTurns(pages.heldPages, (limit) => this.placement.releaseOldest(pages, limit, true) === limit);
    for (let attempt = 1; ; attempt++) {
      await this.inTurns(pages.failedPages, (limit) => (pages.retry(limit), true));
      if (this.cancellation?.cancelled || !(await writeBack.finishQueued(this.cancellation))) return trouble();
      if (!writeBack.problem) break;
      if (attempt === ATTEMPTS) return trouble();
      await sleep(this.clock, PAUSE_MS);
    }
    // What was written back to a backing that has left since may have left with it.
    if (array.gone) return unfinished();
    volume.heldFromBefore = false;
    return array.flushHostWrites()?.then(() => undefined, asBlockError);
  }

  /** Gives `step` a turn's worth of `pages` at a time, until it returns false. */
  private async inTurns(pages: number, step: (limit: number) => boolean): Promise<void> {
    for (let left = pages; left > 0 && !this.cancellation?.cancelled; left -= PAGES_PER_TURN) {
      if (!step(Math.min(left, PAGES_PER_TURN))) return;
      if (left > PAGES_PER_TURN) await sleep(this.clock, 0);
    }
  }

  private async leftovers(
    { name, pages }: Volume,
    trouble: BlockError | undefined,
  ): Promise<Pick<DrainReport, 'kept' | 'lost'>> {
    const { store } = this;
    const [kept, lost] = [new RangeList(), new RangeList()];
    if (trouble || pages.lostBytes > 0) {
      await pages.eachDirty((key, condition) => {
        lost.add(pageOf(key), store.lostSectorsOf(key));
        if (trouble && condition !== 'damaged') kept.add(pageOf(key), store.sectorsOf(key));
      });
    }
    if (!trouble) return { kept: [], lost: lost.report(name) };
    for (const { firstKey, endKey } of pages.zeroRanges) kept.addPages(pageOf(firstKey), endKey - firstKey);
    const { code, message: cause } = trouble;
    return { kept: [{ volume: name, bytes: kept.bytes, ranges: kept.ranges(), code, cause }], lost: lost.report(name) };
  }
}

/** Hands a drained cache's volumes and settings on to a new cache. */
import { SYSTEM_CLOCK } from '../base/clock.js';
import { BlockError, HibachiError } from '../base/errors.js';
import { ignore } from '../base/steps.js';
import { Scratch } from '../linux/scratch.js';
import type { NvramDriver } from '../store/devices.js';
import { type Catalog, recoverStore, type Store } from '../store/store.js';

export interface Party {
  readonly driver: NvramDriver;
  readonly path: string;
}

/**
 * The successor is newly formatted. It has everything before the old cache gives anything up, and a crash between the
 * two leaves two released caches, which claims keep apart like any others. Closes both drivers.
 */
export function handOver(old: Party, successor: Party): Promise<void> {
  return withStore(old.driver, (from) =>
    withStore(successor.driver, async (to) => {
      const held = from.volumes.find(({ record, unwrittenPages }) => record.facts.held || unwrittenPages > 0);
      if (held) throw new HibachiError(`volume ${held.record.facts.name} is held again: run the command again`);
      if (from.volumes.length > to.catalog.maxVolumes) {
        throw new HibachiError(`${successor.path} has room for ${to.catalog.maxVolumes} volumes: use a larger cache`);
      }
      const { nextVolumeId } = to.catalog.facts;
      const replaces = { cacheId: from.catalog.cacheId, path: old.path };
      Object.assign(to.catalog.facts, from.catalog.facts, { nextVolumeId, replaces });
      for (const { facts, witnesses, exportState } of from.catalog.volumes) {
        const { record } = to.addVolume(structuredClone(facts));
        record.witnesses = witnesses;
        for (const [name, value] of exportState) record.exportState.set(name, value);
      }
      await to.catalog.save();

      from.catalog.facts.replacedBy = { cacheId: to.catalog.cacheId, path: successor.path };
      await from.catalog.save();
      for (const volume of [...from.volumes]) await volume.remove();
    }),
  ).finally(() => Promise.allSettled([old.driver.close(), successor.driver.close()]));
}

export function refuseReplaced({ facts }: Pick<Catalog, 'facts'>): void {
  if (!facts.replacedBy) return;
  throw new HibachiError(
    `this cache was replaced by ${facts.replacedBy.path}: use that one. ` +
      'To use this device for something new, run "hibachi format" on it with --force',
  );
}

/** For work on the catalog alone. */
async function withStore(driver: NvramDriver, work: (store: Store) => Promise<void>): Promise<void> {
  const recovered = await recoverStore(driver, { clock: SYSTEM_CLOCK, scratch: new Scratch(0) });
  const store = recovered.start({
    shortOfRoom: ignore,
    becameClean: ignore,
    damaged: ignore,
    failed: ignore,
    roomTimeoutMs: () => 0,
    noRoomError: () => new BlockError('EIO', 'this store takes no pages'),
  });
  await work(store).finally(() => store.close());
}

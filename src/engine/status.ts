import type { SettingTexts } from '../base/setting.js';
import { PAGE_BYTES } from '../block/page.js';
import { RangeList } from '../block/ranges.js';
import type { Catalog, Store, StoreUsage, VolumeRecord } from '../store/store.js';
import type { EngineStatus, StoredStatus, StoredVolumeStatus, VolumeStatus } from './management.js';
import type { Placement } from './memory/placement.js';
import type { Volume } from './volumes/volume.js';

const NO_ANSWER = 'the array does not answer';

export function storedVolumeStatus({ facts }: VolumeRecord, dirtyPages: number): StoredVolumeStatus {
  const { name, identity, sizeBytes, sectorBytes, readOnly, lun, serial, naa } = facts;
  const [backing, dirtyBytes, settings] = [identity.location, dirtyPages * PAGE_BYTES, { ...facts.settings }];
  const held = facts.held || dirtyPages > 0;
  return { name, backing, identity, sizeBytes, sectorBytes, readOnly, held, dirtyBytes, settings, lun, serial, naa };
}

export function storedStatus(
  usage: StoreUsage,
  catalog: Catalog,
  volumes: readonly StoredVolumeStatus[],
): StoredStatus {
  const { formatVersion, cacheBytes, resizableToBytes, device, nvramBytesWritten, driveWritesPerDay } = usage;
  const dirtyBytes = volumes.reduce((sum, volume) => sum + volume.dirtyBytes, 0);
  const settings = { ...catalog.facts.settings };
  const lineage = { replaces: catalog.facts.replaces?.path, replacedBy: catalog.facts.replacedBy?.path };
  const wear = { nvramBytesWritten, driveWritesPerDay };
  return { formatVersion, cacheBytes, resizableToBytes, device, dirtyBytes, ...wear, settings, ...lineage, volumes };
}

export function engineStatus(
  store: Store,
  placement: Placement,
  all: readonly Volume[],
  settings: SettingTexts,
): EngineStatus {
  const [usage, volumes] = [store.usage(), all.map(volumeStatus)];
  const { cleanPages, desiredCleanPages, obp, obpTarget } = placement.policy.gauges();
  const { state, failure, readFailure } = store.health;
  return {
    ...storedStatus(usage, store.catalog, volumes),
    ...placement.counters(),
    obp,
    obpTarget,
    policy: settings.policy.trim().toLowerCase(),
    dramBytes: placement.dramPages * PAGE_BYTES,
    nvramBytes: placement.nvramPages * PAGE_BYTES,
    cleanBytes: cleanPages * PAGE_BYTES,
    desiredCleanBytes: desiredCleanPages === undefined ? undefined : desiredCleanPages * PAGE_BYTES,
    commits: usage.commits,
    waitingWrites: store.waitingWrites,
    drainSeconds: drainSeconds(all),
    cacheState: state === 'ok' || state === 'stalled' ? state : 'failing',
    cacheProblem: failure?.message,
    cacheReadProblem: readFailure?.message,
    settings,
    volumes,
  };
}

function volumeStatus(volume: Volume): VolumeStatus {
  const { pages } = volume;
  const lost = new RangeList();
  for (const [page, mask] of pages.lostPages) lost.add(page, mask);
  return {
    ...storedVolumeStatus(volume.record, pages.unwrittenPages),
    ...volume.counters,
    ...healthOf(volume),
    claimProblem: volume.ownership.claimProblem,
    mode: volume.settings.mode,
    frozen: volume.service?.array.frozen ?? false,
    geometry: volume.service?.device.info.geometry,
    unwritableBytes: pages.failedPages * PAGE_BYTES,
    lostBytes: pages.lostBytes,
    lost: lost.ranges(),
  };
}

function healthOf({ service, refusal }: Volume): Pick<VolumeStatus, 'state' | 'problem'> {
  if (!service) return { state: 'missing', problem: refusal?.message ?? NO_ANSWER };
  const { array, writeBack } = service;
  const causes = array.gone ? [array.gone, refusal] : [writeBack.problem ?? array.problem];
  const problem = causes.flatMap((cause) => cause?.message ?? []).join('; ');
  if (problem) return { state: 'failing', problem };
  return array.isStalled || writeBack.isStalled
    ? { state: 'stalled', problem: NO_ANSWER }
    : { state: 'ok', problem: undefined };
}

/** Arrays drain side by side, so the slowest decides. */
function drainSeconds(volumes: readonly Volume[]): number | undefined {
  let seconds = 0;
  for (const { pages, service } of volumes) {
    if (pages.dirtyPages === 0) continue;
    const rate = service?.writeBack.pagesPerSecond;
    if (rate === undefined) return undefined;
    seconds = Math.max(seconds, pages.dirtyPages / rate);
  }
  return seconds;
}

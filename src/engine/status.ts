import { PAGE_BYTES } from '../block/page.js';
import { FORMAT_VERSION } from '../store/format/superblock.js';
import type { Cache } from './memory/placement.js';
import type { VolumeRecord } from '../store/format/catalog.js';
import type { EngineStatus, StoredStatus, StoredVolumeStatus, VolumeState, VolumeStatus } from './management.js';
import type { Media } from '../store/format/media.js';
import { RangeList } from '../block/ranges.js';
import type { Service } from './volumes/service.js';
import type { SettingsStack } from './settings-stack.js';
import { settingsInForce } from './settings.js';
import { SlotState } from '../store/space/slot-table.js';
import type { VolumeSet } from './volumes/volume-set.js';
import type { Volume } from './volumes/volume.js';
import { driveWritesPerDay } from '../store/format/wear.js';

export function storedVolumeStatus({ facts }: VolumeRecord, dirtyPages: number): StoredVolumeStatus {
  const { name, identity, sizeBytes, sectorBytes, readOnly, lun, serial, naa } = facts;
  const [backing, dirtyBytes, settings] = [identity.location, dirtyPages * PAGE_BYTES, { ...facts.settings }];
  return { name, backing, identity, sizeBytes, sectorBytes, readOnly, dirtyBytes, settings, lun, serial, naa };
}

export function storedStatus(media: Media, volumes: readonly StoredVolumeStatus[]): StoredStatus {
  return {
    formatVersion: FORMAT_VERSION,
    cacheBytes: media.layout.sizeBytes,
    device: media.driver.info,
    dirtyBytes: volumes.reduce((sum, volume) => sum + volume.dirtyBytes, 0),
    nvramBytesWritten: media.driver.bytesWritten,
    driveWritesPerDay: driveWritesPerDay(media),
    settings: { ...media.catalog.facts.settings },
    volumes,
  };
}

export function engineStatus(cache: Cache, set: VolumeSet, settings: SettingsStack): EngineStatus {
  const { media, pool } = cache.buffer;
  const volumes = set.all.map((volume) => volumeStatus(volume, set.services.get(volume)));
  const { cleanPages, desiredCleanPages, obp } = cache.policy.gauges();
  return {
    ...storedStatus(media, volumes),
    ...cache.counters(),
    policy: settings.current.policy,
    dramBytes: cache.dramPages * PAGE_BYTES,
    nvramBytes: cache.nvramPages * PAGE_BYTES,
    cleanBytes: cleanPages * PAGE_BYTES,
    desiredCleanBytes: desiredCleanPages === undefined ? undefined : desiredCleanPages * PAGE_BYTES,
    obp,
    commits: media.driver.commits,
    waitingWrites: pool.waiting,
    drainSeconds: drainSeconds(set),
    cacheProblem: media.driver.failure?.message,
    settings: settingsInForce(settings.texts()),
    volumes,
  };
}

function volumeStatus(volume: Volume, service: Service | undefined): VolumeStatus {
  const { dirty } = volume;
  const lost = new RangeList();
  for (const [page, mask] of dirty.lostPages) lost.add(page, mask);
  const problem = (volume.problem ?? service?.array.lostWrites)?.message;
  let state: VolumeState = problem === undefined ? 'ok' : 'failing';
  if (!service) state = 'missing';
  else if (state === 'ok' && service.writeBack.isStalled) state = 'stalled';
  return {
    ...storedVolumeStatus(volume.record, dirty.total),
    ...volume.counters,
    state,
    problem: problem ?? (state === 'ok' ? undefined : 'the array does not answer'),
    mode: volume.settings.mode,
    geometry: service?.device.info.geometry,
    unwritableBytes: dirty.count(SlotState.Failed) * PAGE_BYTES,
    lostBytes: dirty.lostBytes,
    lost: lost.ranges(),
  };
}

/** Arrays drain side by side, so the slowest decides. */
function drainSeconds(set: VolumeSet): number | undefined {
  let seconds = 0;
  for (const volume of set.all) {
    if (volume.dirty.total === 0) continue;
    const rate = set.services.get(volume)?.writeBack.pagesPerSecond;
    if (rate === undefined) return undefined;
    seconds = Math.max(seconds, volume.dirty.total / rate);
  }
  return seconds;
}

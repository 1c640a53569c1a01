/** Where on the target each byte of the trace goes. */
import type { DeviceInfo } from '../../src/block/block-device.js';
import { HibachiError } from '../../src/base/errors.js';
import { PAGE_BYTES, pageAt, pageKey } from '../../src/block/page.js';
import { formatSize } from '../../src/base/units.js';
import { FLUSH, RequestBatch, TRIM, type RequestKind, type Trace } from '../trace/trace.js';
import { rankIn, withoutRepeats } from './page-set.js';
import type { Survey } from './survey.js';

/** Devices follow one another on the target, with a gap so that no run joins two of them. */
const DEVICE_ALIGNMENT_BYTES = 2 ** 20;
const MAX_REGION_PAGES = 2 ** 18;
const MAX_TRIM_BYTES = 2 ** 30;

export interface Folding {
  /** The size that the trace needs unfolded. */
  readonly spanBytes: number;
  /** Regions of this size were kept whole and in order, and those that the trace never uses were left out. */
  readonly regionBytes: number;
  /** Even the pages in use did not fit, so some share a place, and caches will hit more often than they should. */
  readonly wrapped: boolean;
}

export interface Placement {
  readonly folding: Folding | undefined;
  /** Places start again from 0 here. */
  readonly wrapBytes: number;
  /** Keeps the order of bytes, and keeps those of a read or write together. */
  place(device: number, offsetBytes: number): number;
}

function roundUp(bytes: number, unitBytes: number): number {
  return Math.ceil(bytes / unitBytes) * unitBytes;
}

/** Where each device starts if nothing is folded, and the room that all of them take. */
export function spanOf(survey: Survey, sectorBytes: number): { bases: number[]; spanBytes: number } {
  let spanBytes = 0;
  const bases = survey.spansBytes.map((deviceBytes, device) => {
    const base = device === 0 ? 0 : roundUp(spanBytes + PAGE_BYTES, DEVICE_ALIGNMENT_BYTES);
    spanBytes = base + roundUp(deviceBytes, sectorBytes);
    return base;
  });
  return { bases, spanBytes };
}

/** Folds only if the trace does not fit and the survey has its pages. */
export function placeTrace(survey: Survey, target: DeviceInfo): Placement {
  const { bases, spanBytes } = spanOf(survey, target.sectorBytes);
  if (spanBytes <= target.sizeBytes) {
    return { folding: undefined, wrapBytes: Infinity, place: (device, offsetBytes) => bases[device] + offsetBytes };
  }
  if (survey.pageKeys && target.sizeBytes >= PAGE_BYTES)
    return fold(survey.pageKeys, spanBytes, pageAt(target.sizeBytes));
  const several = bases.length > 1;
  throw new HibachiError(
    `the target is too small: it has ${formatSize(target.sizeBytes)}, and the trace needs ${spanBytes} bytes ` +
      `(${formatSize(spanBytes)})${several ? ` for its ${bases.length} devices` : ''}. ` +
      `Use a larger target${several ? ', pick one --device,' : ''} or add --fold`,
  );
}

/** Uses the largest regions that fit. Until it has to wrap, pages keep their identity, order and neighbours. */
function fold(pageKeys: Float64Array, spanBytes: number, targetPages: number): Placement {
  let regions = pageKeys;
  let regionPages = 1;
  while (regionPages < MAX_REGION_PAGES) {
    const larger = withoutRepeats(regions.map((region) => Math.floor(region / 2)));
    if (larger.length * regionPages * 2 > targetPages) break;
    regions = larger;
    regionPages *= 2;
  }
  const regionBytes = regionPages * PAGE_BYTES;
  return {
    folding: { spanBytes, regionBytes, wrapped: pageKeys.length > targetPages },
    wrapBytes: targetPages * PAGE_BYTES,
    place(device, offsetBytes) {
      const region = Math.floor(pageKey(device, pageAt(offsetBytes)) / regionPages);
      const rank = rankIn(regions, region);
      return rank * regionBytes + (regions[rank] === region ? offsetBytes % regionBytes : 0);
    },
  };
}

/** The trace as the target will see it: on one device, in whole sectors, and in pieces that it can take. */
export class PlacedTrace {
  /** Reads and writes of the latest pass that had to grow to whole sectors, or to go in pieces. */
  widenedRequests = 0;
  splitRequests = 0;

  constructor(
    private readonly trace: Trace,
    private readonly placement: Placement,
    private readonly sectorBytes: number,
    private readonly maxTransferBytes: number,
  ) {}

  async *batches(): AsyncGenerator<RequestBatch> {
    const { placement, sectorBytes } = this;
    const placed = new RequestBatch();
    this.widenedRequests = this.splitRequests = 0;
    for await (const { count, kinds, devices, offsetsBytes, lengthsBytes, timesUs } of this.trace.batches()) {
      for (let index = 0; index < count; index++) {
        const kind = kinds[index] as RequestKind;
        const from = placement.place(devices[index], offsetsBytes[index]);
        const to = placement.place(devices[index], offsetsBytes[index] + lengthsBytes[index]);
        // A trim must not take what lies beside it, so it shrinks where a read or write grows.
        const [down, up] = kind === TRIM ? [Math.ceil, Math.floor] : [Math.floor, Math.ceil];
        const start = kind === FLUSH ? 0 : down(from / sectorBytes) * sectorBytes;
        const end = kind === FLUSH ? 0 : up(to / sectorBytes) * sectorBytes;
        if (kind === TRIM && end <= start) continue;
        if (kind < TRIM && end - start > to - from) this.widenedRequests++;
        let at = start;
        do {
          const offsetBytes = at % placement.wrapBytes;
          const limitBytes = kind === TRIM ? MAX_TRIM_BYTES : this.maxTransferBytes;
          const lengthBytes = Math.min(end - at, limitBytes, placement.wrapBytes - offsetBytes);
          if (kind < TRIM && at === start && lengthBytes < end - start) this.splitRequests++;
          placed.push(kind, 0, offsetBytes, lengthBytes, timesUs[index]);
          at += lengthBytes;
          if (!placed.full) continue;
          yield placed;
          placed.count = 0;
        } while (at < end);
      }
    }
    if (placed.count > 0) yield placed;
  }
}

/**
 * Stands between requests and a policy. The engine and the simulator make the same calls, in this order:
 *
 *   a read:   beginRead, `read` for each page, planFetch, `read` with READ_AHEAD for each page that the plan adds
 *   a write:  beginWrite, `write` for each page outside a stream's `wholeStripes`, endStreamWrite for a stream
 *
 * The calls of one read follow each other at once. Those of several writes may interleave.
 */
import type { SettingTexts } from '../../base/setting.js';
import { type ArrayGeometry, stripeBytes, stripeEndAfter } from '../../block/geometry.js';
import { PAGE_BYTES, pageAfter, pageAt, pageKey } from '../../block/page.js';
import { DEMAND, type Intent, STREAM } from '../contract/intent.js';
import { NO_ENTRY } from '../contract/policy.js';
import type { Policy, PolicyDefinition, PolicyOptions, RequestShape } from '../contract/policy.js';
import { DISK_MISS_MS, obpTargetOf, SOLID_STATE_MISS_MS } from '../parts/obp-gate.js';
import { RecentBlocks } from '../structures/recent-blocks.js';
import { type KeyRange, ReadAhead } from './read-ahead.js';
import type { PlannerSettings } from './settings.js';
import { Streams } from './streams.js';

export type { KeyRange };

const MIB = 2 ** 20;
const STREAM_UNIT_BYTES = 4 * MIB;
/** With no stripes to fill, a stream's write of this size gains nothing by waiting for more. */
const LONG_WRITE_BYTES = MIB / 2;
/** With `bypass=auto`, a run is a stream once it is this share of the cache, within the two bounds. */
const READ_STREAM_SHARE = 1 / 4;
const WRITE_STREAM_SHARE = 1 / 2;
const MIN_STREAM_BYTES = 4 * MIB;
const MAX_STREAM_BYTES = 64 * MIB;
/** Each byte that a run reads back soon after a run wrote it lets this many more bytes of long writes be cached. */
const READ_BACK_CREDIT = 4;
/** Where runs of reads, and of writes, have been is remembered for one cache's worth, in at most this many blocks. */
const TRAIL_BLOCKS = 8192;
/** A disk passes a page in this time. A faster array is taken to pass `PAGES_PER_MISS` in the time of a miss. */
const DISK_PAGE_MS = 0.0205;
const PAGES_PER_MISS = 50;

export interface VolumeTraits {
  readonly sizeBytes: number;
  readonly geometry?: ArrayGeometry;
  /** The backing says that it has no moving parts. */
  readonly solidState?: boolean;
  readonly settings: PlannerSettings;
}

export interface PlannerOptions extends Omit<PolicyOptions, 'geometryOf' | 'missMsOf'> {
  /** Cheap, and always current. `undefined` for a volume that is not served. */
  readonly traitsOf: (volumeIndex: number) => VolumeTraits | undefined;
  /** True for a page that the policy has, but of which the cache neither holds nor awaits any bytes. */
  readonly isEmpty?: (key: number, entry: number) => boolean;
  /** The unit of a stream where the array's stripe is not known. */
  readonly streamUnitBytes?: number;
}

interface VolumeStreams {
  readonly reads: Streams;
  readonly writes: Streams;
  /** So much more of long writes is cached, since hosts have been reading such writes back. */
  creditBytes: number;
}

export class Planner {
  /** For all that is not a request: looking pages up, cleaning, restoring, forgetting, resizing. */
  readonly policy: Policy;
  private readonly streams: VolumeStreams[] = [];
  private readonly readAhead: ReadAhead;
  private readonly cacheBytes: number;
  private readonly readTrail: RecentBlocks;
  private readonly writeTrail: RecentBlocks;
  private readonly trailBlockBytes: number;
  private readonly shape: RequestShape = { intent: DEMAND, runPages: 1, missMs: 0, pageMs: 0 };
  /** The read at hand, and `readAheadUsed` before it. */
  private readonly reading = { volumeIndex: 0, offsetBytes: 0, endByte: 0, usedBefore: 0 };

  constructor(
    private readonly definition: PolicyDefinition,
    private readonly options: PlannerOptions,
  ) {
    this.policy = definition.create({
      ...options,
      geometryOf: (index) => options.traitsOf(index)?.geometry,
      missMsOf: (index) => missMsOf(options.traitsOf(index)),
    });
    this.cacheBytes = (options.dramPages + options.nvramPages) * PAGE_BYTES;
    this.readAhead = new ReadAhead(options.dramPages + options.nvramPages, (key) => {
      const entry = this.policy.find(key);
      return entry !== NO_ENTRY && !options.isEmpty?.(key, entry);
    });
    this.trailBlockBytes = MIB * Math.ceil(this.cacheBytes / TRAIL_BLOCKS / MIB);
    this.readTrail = new RecentBlocks(this.cacheBytes / this.trailBlockBytes);
    this.writeTrail = new RecentBlocks(this.cacheBytes / this.trailBlockBytes);
  }

  /** Call it when a setting or a volume's traits have changed. The policy's own settings need a new planner. */
  configure(settings: SettingTexts): void {
    this.policy.setObpTarget(obpTargetOf(this.definition, settings));
  }

  /** Forgets what was learnt of a volume, whose index may pass to another. */
  forgetVolume(volumeIndex: number): void {
    delete this.streams[volumeIndex];
    this.readAhead.forgetVolume(volumeIndex);
  }

  /** `DEMAND` or `STREAM`. */
  beginRead(volumeIndex: number, offsetBytes: number, lengthBytes: number): Intent {
    const { reading } = this;
    reading.volumeIndex = volumeIndex;
    reading.offsetBytes = offsetBytes;
    reading.endByte = offsetBytes + lengthBytes;
    reading.usedBefore = this.policy.counters.readAheadUsed;
    const { reads } = this.streamsOf(volumeIndex);
    const traits = this.options.traitsOf(volumeIndex);
    const isLong = reads.extend(offsetBytes, lengthBytes) > this.streamBytes(traits, READ_STREAM_SHARE);
    if (reads.runRequests > 1) this.followTrails(volumeIndex, offsetBytes, lengthBytes, true);
    return this.announce(traits, reads, isLong && !reads.isRepeat);
  }

  /** Returns the page's entry, or `NO_ENTRY` if it is not to be kept. */
  read(key: number, intent: Intent): number {
    return this.policy.read(key, intent);
  }

  /**
   * What to read from the array, in one request, for the read that was just made. It is given the span from that read's
   * first missing page to its last, which is empty if all were hits. The plan covers that span and lies in the volume.
   */
  planFetch(firstKey: number, endKey: number): KeyRange | undefined {
    const { volumeIndex, offsetBytes, endByte, usedBefore } = this.reading;
    if (firstKey >= endKey && this.policy.counters.readAheadUsed === usedBefore) return undefined;
    const missing = firstKey < endKey ? { firstKey, endKey } : undefined;
    const volume = this.options.traitsOf(volumeIndex);
    const setting = volume?.settings['read-ahead'];
    if (!volume || setting === undefined || (setting === 'auto' && !this.definition.plansAhead)) return missing;
    const asked = {
      firstKey: pageKey(volumeIndex, pageAt(offsetBytes)),
      endKey: pageKey(volumeIndex, pageAfter(endByte)),
    };
    const streams = this.streamsOf(volumeIndex).reads;
    return this.readAhead.plan({ asked, missing, shape: this.shape, streams, volume }, setting);
  }

  /** `DEMAND` or `STREAM`. */
  beginWrite(volumeIndex: number, offsetBytes: number, lengthBytes: number): Intent {
    const streams = this.streamsOf(volumeIndex);
    const { writes } = streams;
    const traits = this.options.traitsOf(volumeIndex);
    const isLong = writes.extend(offsetBytes, lengthBytes) > this.streamBytes(traits, WRITE_STREAM_SHARE);
    if (writes.runRequests > 1) this.followTrails(volumeIndex, offsetBytes, lengthBytes, false);
    const isWanted = traits?.settings.bypass === 'auto' && (writes.isRepeat || streams.creditBytes > 0);
    if (isLong) streams.creditBytes = Math.max(0, streams.creditBytes - lengthBytes);
    return this.announce(traits, writes, isLong && !isWanted);
  }

  /** The page is then dirty, unless the intent is `WRITE_THROUGH`. Returns its entry, or `NO_ENTRY`. */
  write(key: number, intent: Intent): number {
    return this.policy.write(key, intent);
  }

  /** The part of a stream's write that covers whole stripes. It goes straight to the array, and may be empty. */
  wholeStripes(volumeIndex: number, offsetBytes: number, lengthBytes: number): [fromByte: number, toByte: number] {
    const isStriped = this.options.traitsOf(volumeIndex)?.geometry ?? this.options.streamUnitBytes;
    const geometry =
      !isStriped && lengthBytes >= LONG_WRITE_BYTES ? unitsOf(PAGE_BYTES) : this.streamGeometry(volumeIndex);
    const fromByte = stripeStart(geometry, offsetBytes + stripeBytes(geometry) - 1);
    const toByte = stripeStart(geometry, offsetBytes + lengthBytes);
    return fromByte < toByte ? [fromByte, toByte] : [offsetBytes, offsetBytes];
  }

  /** Writes back, and lets go of, the stripe that this write has completed. */
  endStreamWrite(volumeIndex: number, offsetBytes: number, lengthBytes: number): void {
    const geometry = this.streamGeometry(volumeIndex);
    const endByte = stripeEndAfter(geometry, offsetBytes);
    if (endByte > offsetBytes + lengthBytes) return;
    for (let page = pageAt(Math.max(0, endByte - stripeBytes(geometry))); page < pageAt(endByte); page++) {
      this.policy.clean(pageKey(volumeIndex, page));
      this.policy.forget(pageKey(volumeIndex, page));
    }
  }

  private streamsOf(volumeIndex: number): VolumeStreams {
    return (this.streams[volumeIndex] ??= { reads: new Streams(), writes: new Streams(), creditBytes: 0 });
  }

  private announce(traits: VolumeTraits | undefined, streams: Streams, isStream: boolean): Intent {
    const { shape } = this;
    shape.intent = isStream ? STREAM : DEMAND;
    shape.runPages = Math.max(1, pageAfter(streams.runBytes));
    shape.missMs = missMsOf(traits);
    shape.pageMs = Math.min(DISK_PAGE_MS, shape.missMs / PAGES_PER_MISS);
    this.policy.beginRequest?.(shape);
    return shape.intent;
  }

  /** The length past which a run is a stream. */
  private streamBytes(traits: VolumeTraits | undefined, autoShare: number): number {
    const bypass = traits?.settings.bypass;
    if (bypass !== 'auto') return bypass ?? Infinity;
    if (!this.definition.plansAhead) return Infinity;
    return Math.max(MIN_STREAM_BYTES, Math.min(MAX_STREAM_BYTES, this.cacheBytes * autoShare));
  }

  /** A run that comes where one came less than a cache's worth ago is worth keeping, however long it is. */
  private followTrails(volumeIndex: number, offsetBytes: number, lengthBytes: number, isRead: boolean): void {
    const { trailBlockBytes: blockBytes } = this;
    const streams = this.streams[volumeIndex];
    for (let block = Math.ceil(offsetBytes / blockBytes); block * blockBytes < offsetBytes + lengthBytes; block++) {
      const key = pageKey(volumeIndex, block);
      if (isRead) streams.reads.noteTrail(this.readTrail.visit(key));
      else streams.writes.noteTrail(this.writeTrail.visit(key));
      if (isRead && this.writeTrail.has(key)) {
        streams.creditBytes = Math.min(this.cacheBytes, streams.creditBytes + READ_BACK_CREDIT * blockBytes);
      }
    }
  }

  private streamGeometry(volumeIndex: number): ArrayGeometry {
    const geometry = this.options.traitsOf(volumeIndex)?.geometry;
    // Requests are cut between pages, also where a partition puts the stripes' boundaries inside them.
    if (geometry && stripeBytes(geometry) % PAGE_BYTES === 0) {
      return { ...geometry, offsetBytes: pageAfter(geometry.offsetBytes) * PAGE_BYTES };
    }
    return unitsOf(this.options.streamUnitBytes ?? STREAM_UNIT_BYTES);
  }
}

function unitsOf(chunkBytes: number): ArrayGeometry {
  return { level: 0, chunkBytes, dataDisks: 1, offsetBytes: 0 };
}

function missMsOf(traits: VolumeTraits | undefined): number {
  const cost = traits?.settings['miss-cost'] ?? 'auto';
  if (cost !== 'auto') return cost;
  return traits?.solidState && !traits.geometry ? SOLID_STATE_MISS_MS : DISK_MISS_MS;
}

function stripeStart(geometry: ArrayGeometry, offsetBytes: number): number {
  return stripeEndAfter(geometry, offsetBytes) - stripeBytes(geometry);
}

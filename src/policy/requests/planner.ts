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
import { DEMAND, type Intent, STREAM, WRITE_THROUGH } from '../contract/intent.js';
import { NO_ENTRY, type Policy, type PolicyDefinition, type PolicyOptions } from '../contract/policy.js';
import { obpTargetOf } from '../parts/obp-gate.js';
import type { PlannerSettings } from './settings.js';
import { Streams } from './streams.js';

const STREAM_UNIT_BYTES = 4 * 2 ** 20;

export interface VolumeTraits {
  readonly sizeBytes: number;
  readonly geometry?: ArrayGeometry;
  /** The backing says that it has no moving parts. */
  readonly solidState?: boolean;
  readonly settings: PlannerSettings;
}

export interface KeyRange {
  readonly firstKey: number;
  readonly endKey: number;
}

export interface PlannerOptions extends Omit<PolicyOptions, 'geometryOf'> {
  /** Cheap, and always current. `undefined` for a volume that is not served. */
  readonly traitsOf: (volumeIndex: number) => VolumeTraits | undefined;
  /** The unit of a stream where the array's stripe is not known. */
  readonly streamUnitBytes?: number;
}

export class Planner {
  /** For all that is not a request: looking pages up, cleaning, restoring, forgetting, resizing. */
  readonly policy: Policy;
  private readonly streams: { reads: Streams; writes: Streams }[] = [];

  constructor(
    private readonly definition: PolicyDefinition,
    private readonly options: PlannerOptions,
  ) {
    this.policy = definition.create({ ...options, geometryOf: (index) => options.traitsOf(index)?.geometry });
  }

  /** Call it when a setting or a volume's traits have changed. The policy's own settings need a new planner. */
  configure(settings: SettingTexts): void {
    this.policy.setObpTarget(obpTargetOf(this.definition, settings));
  }

  /** Forgets what was learnt of a volume, whose index may pass to another. */
  forgetVolume(volumeIndex: number): void {
    delete this.streams[volumeIndex];
  }

  /** `DEMAND` or `STREAM`. */
  beginRead(volumeIndex: number, offsetBytes: number, lengthBytes: number): Intent {
    return this.intentOf('reads', volumeIndex, offsetBytes, lengthBytes);
  }

  /** Returns the page's entry, or `NO_ENTRY` if it is not to be kept. */
  read(key: number, intent: Intent): number {
    return intent === STREAM ? this.policy.find(key) : this.policy.read(key);
  }

  /**
   * What to read from the array, in one request, for the read that was just made. It is given the span from that read's
   * first missing page to its last, which is empty if all were hits. The plan covers that span and lies in the volume.
   */
  planFetch(firstKey: number, endKey: number): KeyRange | undefined {
    return firstKey < endKey ? { firstKey, endKey } : undefined;
  }

  /** `DEMAND` or `STREAM`. */
  beginWrite(volumeIndex: number, offsetBytes: number, lengthBytes: number): Intent {
    return this.intentOf('writes', volumeIndex, offsetBytes, lengthBytes);
  }

  /** The page is then dirty, unless the intent is `WRITE_THROUGH`. Returns its entry, or `NO_ENTRY`. */
  write(key: number, intent: Intent): number {
    const entry = this.policy.write(key);
    if (intent !== WRITE_THROUGH) return entry;
    this.policy.clean(key);
    return this.policy.find(key) === entry ? entry : NO_ENTRY;
  }

  /** The part of a stream's write that covers whole stripes. It goes straight to the array, and may be empty. */
  wholeStripes(volumeIndex: number, offsetBytes: number, lengthBytes: number): [fromByte: number, toByte: number] {
    const geometry = this.streamGeometry(volumeIndex);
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

  private intentOf(side: 'reads' | 'writes', volumeIndex: number, offsetBytes: number, lengthBytes: number): Intent {
    const bypass = this.options.traitsOf(volumeIndex)?.settings.bypass;
    if (bypass === undefined) return DEMAND;
    const streams = (this.streams[volumeIndex] ??= { reads: new Streams(), writes: new Streams() });
    return streams[side].extend(offsetBytes, lengthBytes) > bypass ? STREAM : DEMAND;
  }

  private streamGeometry(volumeIndex: number): ArrayGeometry {
    const geometry = this.options.traitsOf(volumeIndex)?.geometry;
    // Requests are cut between pages, also where a partition puts the stripes' boundaries inside them.
    if (geometry && stripeBytes(geometry) % PAGE_BYTES === 0) {
      return { ...geometry, offsetBytes: pageAfter(geometry.offsetBytes) * PAGE_BYTES };
    }
    return { level: 0, chunkBytes: this.options.streamUnitBytes ?? STREAM_UNIT_BYTES, dataDisks: 1, offsetBytes: 0 };
  }
}

function stripeStart(geometry: ArrayGeometry, offsetBytes: number): number {
  return stripeEndAfter(geometry, offsetBytes) - stripeBytes(geometry);
}

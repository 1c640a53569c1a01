/** How the pages of a volume fall into the stripes that are written back as one. */
import { PAPER_GEOMETRY } from '../../block/geometry.js';
import type { ArrayGeometry } from '../../block/geometry.js';
import { PAGE_BYTES, PAGES_PER_VOLUME, pageAt, volumeIndexOf } from '../../block/page.js';
import { MAX_RELEASE_PAGES } from '../parts/caches.js';
import type { PolicyOptions } from '../contract/policy.js';

/** A disk passes this much in about half a turn, so stripes of smaller chunks are taken several at a time. */
const MIN_BYTES_PER_MEMBER = 512 * 1024;
const PARITY_MEMBERS = { 0: 0, 5: 1, 6: 2, 10: 0 } as const;

export class StripeMap {
  private readonly stripePages: number;
  private readonly chunkPages: number;
  private readonly offsetPages: number;

  constructor(
    readonly geometry: ArrayGeometry,
    private readonly volumeKey: number,
  ) {
    const { chunkBytes, dataDisks } = geometry;
    const stripes = Math.ceil(MIN_BYTES_PER_MEMBER / chunkBytes);
    this.stripePages = Math.min(MAX_RELEASE_PAGES, Math.ceil((stripes * chunkBytes * dataDisks) / PAGE_BYTES));
    this.chunkPages = chunkBytes / PAGE_BYTES;
    this.offsetPages = pageAt(geometry.offsetBytes);
  }

  /** The first key of the page's stripe, or of the volume if that starts within the stripe. */
  startOf(key: number): number {
    return Math.max(this.volumeKey, key - this.withinStripe(key));
  }

  /** One past the last key of the page's stripe. */
  endOf(key: number): number {
    return key - this.withinStripe(key) + this.stripePages;
  }

  holds(key: number): boolean {
    return key >= this.volumeKey && key < this.volumeKey + PAGES_PER_VOLUME;
  }

  /** One bit that stands for the page's data disk. */
  diskBit(key: number): number {
    return 1 << (((this.withinStripe(key) / this.chunkPages) | 0) % this.geometry.dataDisks);
  }

  /** How many members must seek to write to this many data disks. Past half of a row, md reads all the others. */
  membersFor(disks: number): number {
    const { dataDisks, level } = this.geometry;
    const parities = PARITY_MEMBERS[level];
    return parities > 0 && disks + parities > dataDisks - disks ? dataDisks + parities : disks + parities;
  }

  private withinStripe(key: number): number {
    const page = key - this.volumeKey + this.offsetPages;
    return page - Math.floor(page / this.stripePages) * this.stripePages;
  }
}

/** Each volume's map as it is now. A volume whose array is not known is taken for the paper's. */
export class StripeMaps {
  private readonly byVolume = new Map<number, StripeMap>();

  constructor(private readonly geometryOf: PolicyOptions['geometryOf']) {}

  of(key: number): StripeMap {
    const volume = volumeIndexOf(key);
    const geometry = this.geometryOf?.(volume) ?? PAPER_GEOMETRY;
    let map = this.byVolume.get(volume);
    if (map?.geometry !== geometry) {
      map = new StripeMap(geometry, volume * PAGES_PER_VOLUME);
      this.byVolume.set(volume, map);
    }
    return map;
  }
}

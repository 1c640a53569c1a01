/** How a backing spreads its bytes over disks. */
export interface ArrayGeometry {
  readonly level: 0 | 5 | 6 | 10;
  readonly chunkBytes: number;
  /** Chunks of data in a full stripe: 5 for a RAID5 of six members. */
  readonly dataDisks: number;
  /** Where the backing's byte 0 lies in the array: not 0 for a partition or a logical volume. */
  readonly offsetBytes: number;
}

/** The paper's array: a RAID5 of six members with 512 KiB chunks. */
export const PAPER_GEOMETRY: ArrayGeometry = { level: 5, chunkBytes: 512 * 1024, dataDisks: 5, offsetBytes: 0 };

export function stripeBytes(geometry: ArrayGeometry): number {
  return geometry.chunkBytes * geometry.dataDisks;
}

/** The first stripe boundary past a byte of the backing. */
export function stripeEndAfter(geometry: ArrayGeometry, offsetBytes: number): number {
  const size = stripeBytes(geometry);
  return offsetBytes + size - ((offsetBytes + geometry.offsetBytes) % size);
}

/**
 * Checksums of the sectors at a backing's start, where file systems record a mount. If they have changed behind the
 * cache's back, its dirty pages may no longer fit the array.
 *
 * Each sector has two: the one it is known to hold, and the one that a write in flight may have left. Both are
 * committed before that write starts, so our own crash never raises the alarm: the eighth ordering rule.
 */
import { allocateAligned } from '../../linux/aligned.js';
import type { BlockDevice } from '../../block/block-device.js';
import { crc32c } from '../../linux/crc32c.js';
import { SECTOR_BYTES } from '../../block/sectors.js';

const PAIR_BYTES = 8;
/** Stands in for a third candidate, and matches anything. */
const UNKNOWN = 0xffffffff;
const ZERO_SECTOR = new Uint8Array(SECTOR_BYTES);

/** The fingerprint of what the backing holds now. */
export async function takeFingerprint(backing: BlockDevice, coveredBytes: number): Promise<Buffer> {
  const start = allocateAligned(Math.min(coveredBytes, backing.info.sizeBytes));
  await backing.read(0, start);
  const pairs = Buffer.alloc((start.length / SECTOR_BYTES) * PAIR_BYTES);
  checksums(start, start.length).forEach((crc, sector) => setPair(pairs, sector, crc, crc));
  return pairs;
}

export function fingerprintsAgree(stored: Buffer, found: Buffer): boolean {
  for (let at = 0; at + PAIR_BYTES <= Math.min(stored.length, found.length); at += PAIR_BYTES) {
    const candidates = [stored.readUInt32LE(at), stored.readUInt32LE(at + 4)];
    if (!candidates.includes(found.readUInt32LE(at)) && !candidates.includes(UNKNOWN)) return false;
  }
  return true;
}

/** A write to the covered sectors. */
export interface FingerprintChange {
  readonly firstSector: number;
  readonly crcs: readonly number[];
}

export class Fingerprint {
  /** By sector, the last write that was announced. */
  private readonly latest = new Map<number, FingerprintChange>();

  /** Changes `pairs` in place. */
  constructor(private readonly pairs: Buffer) {}

  get coveredBytes(): number {
    return Math.floor(this.pairs.length / PAIR_BYTES) * SECTOR_BYTES;
  }

  /** Adds what this write will leave to the candidates. No data means zeroes. */
  announce(offsetBytes: number, lengthBytes: number, data: Uint8Array | undefined): FingerprintChange {
    const crcs = checksums(data, Math.min(lengthBytes, this.coveredBytes - offsetBytes));
    const change = { firstSector: offsetBytes / SECTOR_BYTES, crcs };
    crcs.forEach((crc, index) => {
      const sector = change.firstSector + index;
      const [known, other] = [0, 4].map((at) => this.pairs.readUInt32LE(sector * PAIR_BYTES + at));
      if (crc !== known && crc !== other) setPair(this.pairs, sector, known, other === known ? crc : UNKNOWN);
      this.latest.set(sector, change);
    });
    return change;
  }

  /** The write is durable, so it is the only candidate, unless another has begun since. */
  settle(change: FingerprintChange): void {
    change.crcs.forEach((crc, index) => {
      const sector = change.firstSector + index;
      if (this.latest.get(sector) !== change) return;
      this.latest.delete(sector);
      setPair(this.pairs, sector, crc, crc);
    });
  }
}

function checksums(data: Uint8Array | undefined, lengthBytes: number): number[] {
  return Array.from({ length: lengthBytes / SECTOR_BYTES }, (_, sector) =>
    crc32c(data?.subarray(sector * SECTOR_BYTES, (sector + 1) * SECTOR_BYTES) ?? ZERO_SECTOR),
  );
}

function setPair(pairs: Buffer, sector: number, known: number, other: number): void {
  pairs.writeUInt32LE(known, sector * PAIR_BYTES);
  pairs.writeUInt32LE(other, sector * PAIR_BYTES + 4);
}

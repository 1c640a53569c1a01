import { crc32c } from '../../linux/crc32c.js';
import type { Session } from './session.js';
import type { Change } from './unflushed-log.js';

const START_BYTES = 2 ** 20;
const SECTOR_BYTES = 512;
const ZERO_SECTOR = new Uint8Array(SECTOR_BYTES);
/** Beside checksums: a sector that nobody has looked at, and one that a change may have left in any state. */
const [UNSEEN, UNSURE] = [-1, -2];

type Range = Pick<Change, 'offsetBytes' | 'lengthBytes'>;

/**
 * Checksums of an export's first MiB, as reads and writes have shown it. A URI names a server, not an image, so for a
 * user with no check of its own, this is all that tells whether a new connection has reached the same one.
 */
export class KnownStart {
  private readonly crcs = new Float64Array(START_BYTES / SECTOR_BYTES).fill(UNSEEN);

  /** Only for sectors that were never changed: a read may have been overtaken. */
  noteRead(offsetBytes: number, data: Uint8Array): void {
    eachSector({ offsetBytes, lengthBytes: data.length }, (sector, at) => {
      if (this.crcs[sector] === UNSEEN) this.crcs[sector] = checksum(data, at);
    });
  }

  /** Call it before a change or a trim is sent. */
  forget(range: Range): void {
    eachSector(range, (sector) => (this.crcs[sector] = UNSURE));
  }

  noteWritten(change: Change): void {
    eachSector(change, (sector, at) => (this.crcs[sector] = checksum(change.data, at)));
  }

  /**
   * Throws if the export differs outside `unflushed`, which a server that restarted may have lost. True if it was
   * recognised by something other than zeroes.
   */
  async check(session: Session, sizeBytes: number, unflushed: readonly Range[]): Promise<boolean> {
    const expected = this.crcs.slice();
    for (const range of unflushed) eachSector(range, (sector) => (expected[sector] = UNSURE));
    if (expected.every((crc) => crc < 0)) return false;
    const found = new Uint8Array(Math.min(START_BYTES, sizeBytes));
    await session.read(0, found);
    if (expected.some((crc, sector) => crc >= 0 && crc !== checksum(found, sector * SECTOR_BYTES))) {
      throw new Error('its first MiB has changed, so it may be another image: serve the right one, or open it anew');
    }
    const blank = checksum(undefined, 0);
    return expected.some((crc) => crc >= 0 && crc !== blank);
  }
}

/** Visits the sectors of the first MiB that a range has, each with its place in the range. */
function eachSector({ offsetBytes, lengthBytes }: Range, visit: (sector: number, atBytes: number) => void): void {
  const endBytes = Math.min(offsetBytes + lengthBytes, START_BYTES);
  for (let at = offsetBytes; at < endBytes; at += SECTOR_BYTES) visit(at / SECTOR_BYTES, at - offsetBytes);
}

/** No data means zeroes. */
function checksum(data: Uint8Array | undefined, atBytes: number): number {
  return crc32c(data?.subarray(atBytes, atBytes + SECTOR_BYTES) ?? ZERO_SECTOR);
}

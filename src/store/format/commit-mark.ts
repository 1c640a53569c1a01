/**
 * The committed sequence number, with the wear count beside it. Two places take turns, with a commit between their
 * writes, so a crash tears one at most.
 */
import type { Completion } from '../../base/steps.js';
import { crc32c } from '../../linux/crc32c.js';
import type { NvramDriver } from '../drivers/driver.js';
import type { Layout } from './layout.js';
import { readOrBlank } from './record-store.js';

export interface CommitMark {
  /** Every write at or below this is durable. */
  readonly sequence: number;
  readonly bytesWritten: number;
}

const MARK_BYTES = 32;
const MARK_SPACING_BYTES = 2048;

export class CommitMarks {
  private turn = 0;

  constructor(
    private readonly driver: NvramDriver,
    private readonly layout: Layout,
    private readonly formatId: Uint8Array,
  ) {}

  /** The newer mark, or `undefined` if both are damaged. */
  async load(): Promise<CommitMark | undefined> {
    let newest: CommitMark | undefined;
    for (const place of [0, 1]) {
      const bytes = await readOrBlank(this.driver, this.offsetOf(place), MARK_BYTES);
      const turn = bytes.readDoubleLE(0);
      if (bytes.readUInt32LE(28) !== this.checksum(bytes) || turn % 2 !== place || turn < this.turn) continue;
      this.turn = turn;
      newest = { sequence: bytes.readDoubleLE(8), bytesWritten: bytes.readDoubleLE(16) };
    }
    return newest;
  }

  write(mark: CommitMark): Completion {
    const bytes = Buffer.alloc(MARK_BYTES);
    bytes.writeDoubleLE(++this.turn, 0);
    bytes.writeDoubleLE(mark.sequence, 8);
    bytes.writeDoubleLE(mark.bytesWritten, 16);
    bytes.writeUInt32LE(this.checksum(bytes), 28);
    return this.driver.write(this.offsetOf(this.turn % 2), bytes);
  }

  private offsetOf(place: number): number {
    return this.layout.marksOffset + place * MARK_SPACING_BYTES;
  }

  private checksum(bytes: Buffer): number {
    return crc32c(bytes.subarray(0, 28), crc32c(this.formatId));
  }
}

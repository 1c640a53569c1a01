/** Where a position of the journal lies on the device, and reading a stretch of it from both rings. */
import { PAGE_BYTES } from '../../block/page.js';
import { crc32c } from '../../linux/crc32c.js';
import type { Anchor } from '../format/anchor.js';
import type { Media } from '../format/media.js';
import { BLOCK_BYTES, blockEnd, blockStart, RecordReader } from './records.js';

/** Nothing is written further than this past the mark, which bounds what a recovery has to check and to erase. */
const WINDOW_BYTES = 4 * 2 ** 20;

export const RINGS = [0, 1] as const;

export function seedOf(media: Media): number {
  return crc32c(media.records.superblock.formatId);
}

/** How far the journal may be written while this anchor is the last durable one. */
export function limitOf({ mark, tail, rings }: Anchor): number {
  return blockStart(Math.min(mark + WINDOW_BYTES, Math.max(tail, rings.firstPosition) + rings.lengthBytes));
}

/** Cuts a stretch where it leaves a ring or wraps around. */
export function eachPiece(
  anchor: Anchor,
  ring: number,
  from: number,
  to: number,
  visit: (offset: number, from: number, to: number) => void,
): void {
  for (let position = from; position < to;) {
    const isEarlier = position < anchor.rings.firstPosition;
    const { firstPosition, offset, lengthBytes } = isEarlier ? anchor.earlierRings! : anchor.rings;
    const within = (position - firstPosition) % lengthBytes;
    const end = Math.min(to, position + lengthBytes - within, isEarlier ? anchor.rings.firstPosition : to);
    visit(offset + ring * lengthBytes + within, position, end);
    position = end;
  }
}

/** A stretch of the journal as both rings have it, and the best of both. */
export class Stretch {
  /** Has the records that `next` has passed, and zeroes elsewhere. */
  readonly records: RecordReader;

  private constructor(
    seed: number,
    private readonly copies: readonly RecordReader[],
    /** Pages, or their parts in this stretch. */
    readonly unreadable: readonly { readonly offset: number; readonly position: number }[],
  ) {
    this.records = new RecordReader(seed, new Uint8Array(copies[0].bytes.length), copies[0].base);
  }

  /** What cannot be read counts as damaged. */
  static async read(media: Media, anchor: Anchor, from: number, to: number): Promise<Stretch> {
    const [base, end, seed] = [blockStart(from), blockEnd(to), seedOf(media)];
    const copies = RINGS.map(() => new RecordReader(seed, new Uint8Array(end - base), base));
    const readings: Promise<void>[] = [];
    const unreadable: { offset: number; position: number }[] = [];
    for (const ring of RINGS) {
      eachPiece(anchor, ring, base, end, (offset, first, last) => {
        const onUnreadable = (at: number): unknown => unreadable.push({ offset: offset + at, position: first + at });
        readings.push(
          readWhatCanBe(media, offset, copies[ring].bytes.subarray(first - base, last - base), onUnreadable),
        );
      });
    }
    await Promise.all(readings);
    return new Stretch(seed, copies, unreadable);
  }

  isUnreadableInBoth(position: number): boolean {
    const covering = this.unreadable.filter(
      (part) => position >= part.position && position < part.position + PAGE_BYTES - (part.offset % PAGE_BYTES),
    );
    return covering.length === RINGS.length;
  }

  /** Takes the record at this position from a ring that has it whole. Gives its end, or `undefined` if neither has. */
  next(position: number): number | undefined {
    const copy = this.copies[0].isWhole(position) ? this.copies[0] : this.copies[1];
    if (copy === this.copies[1] && !copy.isWhole(position)) return undefined;
    const at = position - copy.base;
    const lengthBytes = copy.lengthOf(position);
    this.records.bytes.set(copy.bytes.subarray(at, at + lengthBytes), at);
    return position + lengthBytes;
  }

  /** Visits the blocks in which a ring differs from `records`, joined where they follow each other. */
  eachDifference(from: number, to: number, visit: (ring: number, from: number, to: number) => void): void {
    const { base, bytes } = this.records;
    for (const ring of RINGS) {
      const differs = (first: number, last: number): boolean => {
        const [start, end] = [Math.max(first, from) - base, Math.min(last, to) - base];
        return Buffer.compare(bytes.subarray(start, end), this.copies[ring].bytes.subarray(start, end)) !== 0;
      };
      if (!differs(from, to)) continue;
      for (let block = blockStart(from); block < to; block += BLOCK_BYTES) {
        const first = block;
        while (block < to && differs(block, block + BLOCK_BYTES)) block += BLOCK_BYTES;
        if (block > first) visit(ring, first, block);
      }
    }
  }
}

/** A page that cannot be read comes back as ones, which are neither a record nor an erased place. */
export async function readWhatCanBe(
  { driver }: Media,
  offset: number,
  into: Uint8Array,
  onUnreadable?: (at: number) => unknown,
): Promise<void> {
  try {
    await driver.read(offset, into);
  } catch {
    for (let at = 0; at < into.length;) {
      const lengthBytes = Math.min(PAGE_BYTES - ((offset + at) % PAGE_BYTES), into.length - at);
      const part = into.subarray(at, at + lengthBytes);
      await driver.read(offset + at, part)?.catch(() => (part.fill(0xff), onUnreadable?.(at)));
      at += lengthBytes;
    }
  }
}

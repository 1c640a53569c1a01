/**
 * The anchor says where the journal lies, where a replay starts, and how far the journal is safe. It stands in both
 * superblock pages. Each has two places that take turns, with a commit between their writes, so a crash tears one at most.
 */
import { allDone } from '../../base/steps.js';
import { SECTOR_BYTES } from '../../block/sectors.js';
import { crc32c } from '../../linux/crc32c.js';
import type { NvramDriver } from '../drivers/driver.js';
import type { Layout, Rings } from './layout.js';
import { padded, readOrBlank } from './record-store.js';

export const NOT_CONVERTING = -1;

export interface Anchor {
  /** The journal is durable up to this position, in both rings and with its data. */
  readonly mark: number;
  readonly tail: number;
  /** The slot that the checkpoint had reached at the tail. */
  readonly tailSlot: number;
  readonly bytesWritten: number;
  readonly sizeBytes: number;
  /** Records that could have named any page, and are beyond reading. Only a salvage forgets them. */
  readonly lostRecords: number;
  readonly convertedBlocks: number;
  readonly rings: Rings;
  /** From before a resize, while the tail is in them. */
  readonly earlierRings: Rings | undefined;
}

const ANCHOR_BYTES = 128;
const CHECKSUM_AT = 124;
const PLACE_BYTES = 1024;
const NO_RINGS: Rings = { firstPosition: 0, offset: 0, lengthBytes: 0 };

export function firstAnchor({ sizeBytes, rings }: Layout): Anchor {
  const empty = { mark: 0, tail: 0, tailSlot: 0, bytesWritten: 0, lostRecords: 0 };
  return { ...empty, sizeBytes, convertedBlocks: NOT_CONVERTING, rings, earlierRings: undefined };
}

export class Anchors {
  /** The last one that was found or written. */
  current: Anchor;
  /** If `load` found it in one page alone: that page. */
  private loneIn: number | undefined;
  private turn = 0;

  constructor(
    private readonly driver: NvramDriver,
    private readonly layout: Layout,
    private readonly formatId: Uint8Array,
  ) {
    this.current = firstAnchor(layout);
  }

  /** False if there is none. */
  async load(): Promise<boolean> {
    const found = await Promise.all([0, 1].flatMap((copy) => [0, 1].map((turn) => this.read(copy, turn))));
    this.turn = Math.max(...found.map((numbers) => numbers?.[0] ?? 0));
    const newest = found.filter((numbers) => numbers?.[0] === this.turn);
    if (!newest[0]) return false;
    const [, mark, tail, tailSlot, bytesWritten, sizeBytes, lostRecords, convertedBlocks, ...rest] = newest[0];
    const [rings, earlier] = [0, 3].map((at) => ({
      firstPosition: rest[at],
      offset: rest[at + 1],
      lengthBytes: rest[at + 2],
    }));
    const earlierRings = earlier.lengthBytes > 0 ? earlier : undefined;
    this.current = { mark, tail, tailSlot, bytesWritten, sizeBytes, lostRecords, convertedBlocks, rings, earlierRings };
    this.loneIn = newest.length === 2 ? undefined : Math.floor(found.indexOf(newest[0]) / 2);
    return true;
  }

  get isDoubled(): boolean {
    return this.loneIn === undefined;
  }

  /** Gives a lone anchor to the other page, whose only whole one the next `write` could tear. Commit afterwards. */
  async double(): Promise<void> {
    const { loneIn, turn, driver } = this;
    if (loneIn === undefined) return;
    const bytes = Buffer.alloc(SECTOR_BYTES);
    await driver.read(this.offsetOf(loneIn, turn), bytes);
    await driver.write(this.offsetOf(1 - loneIn, turn), bytes);
    this.loneIn = undefined;
  }

  /** Whether both pages still have the current one. Not during a `write`. */
  async areIntact(): Promise<boolean> {
    const { turn } = this;
    const found = await Promise.all([0, 1].map((copy) => this.read(copy, turn)));
    return found.every((numbers) => numbers?.[0] === turn);
  }

  /** Commit before the next call. */
  async write(anchor: Anchor): Promise<void> {
    const { mark, tail, tailSlot, bytesWritten, sizeBytes, lostRecords, convertedBlocks } = anchor;
    const places = [anchor.rings, anchor.earlierRings ?? NO_RINGS].flatMap((rings) => [
      rings.firstPosition,
      rings.offset,
      rings.lengthBytes,
    ]);
    const numbers = [
      ++this.turn,
      mark,
      tail,
      tailSlot,
      bytesWritten,
      sizeBytes,
      lostRecords,
      convertedBlocks,
      ...places,
    ];
    const bytes = Buffer.alloc(ANCHOR_BYTES);
    numbers.forEach((number, index) => bytes.writeDoubleLE(number, 8 * index));
    bytes.writeUInt32LE(this.checksum(bytes), CHECKSUM_AT);
    await allDone([0, 1].map((copy) => this.driver.write(this.offsetOf(copy, this.turn), padded(bytes, SECTOR_BYTES))));
    this.current = anchor;
    this.loneIn = undefined;
  }

  private async read(copy: number, turn: number): Promise<number[] | undefined> {
    const bytes = await readOrBlank(this.driver, this.offsetOf(copy, turn), ANCHOR_BYTES);
    if (bytes.readUInt32LE(CHECKSUM_AT) !== this.checksum(bytes)) return undefined;
    return Array.from({ length: Math.floor(CHECKSUM_AT / 8) }, (_, index) => bytes.readDoubleLE(8 * index));
  }

  private offsetOf(copy: number, turn: number): number {
    return copy * this.layout.copyBytes + (1 + (turn % 2)) * PLACE_BYTES;
  }

  private checksum(bytes: Buffer): number {
    return crc32c(bytes.subarray(0, CHECKSUM_AT), crc32c(this.formatId));
  }
}

/**
 * Two copies of a superblock with its records. They are written one at a time with a commit after each, so one is
 * always whole, and at rest they are equal, so losing either loses nothing.
 */
import { crc32c } from '../../linux/crc32c.js';
import { HibachiError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import { SECTOR_BYTES } from '../../block/sectors.js';
import type { Completion } from '../../base/steps.js';
import { formatSize } from '../../base/units.js';
import type { NvramDriver } from '../drivers/driver.js';
import { type Layout, layoutOf } from './layout.js';
import { decodeRecords, encodeRecords, type StoredRecord } from './records.js';
import {
  decodeSuperblock,
  encodeSuperblock,
  FORMAT_VERSION,
  hasMagic,
  type Superblock,
  SUPERBLOCK_BYTES,
  superblockOffsets,
} from './superblock.js';

interface Copy {
  readonly superblock: Superblock;
  readonly records: Buffer;
}

export class RecordStore {
  readonly layout: Layout;

  /** `staleCopies` are damaged, or a generation behind after a crash. */
  constructor(
    private readonly driver: NvramDriver,
    private current: Copy,
    public staleCopies: readonly number[],
  ) {
    this.layout = layoutOf(current.superblock.sizeBytes, current.superblock.copyBytes);
  }

  /** Writes nothing. */
  static async load(driver: NvramDriver): Promise<RecordStore> {
    const { copyBytes, formatId } = await findSuperblock(driver);
    const copies = [await readCopy(driver, 0, formatId), await readCopy(driver, copyBytes, formatId)];
    const generations = copies.map((copy) => copy?.superblock.generation ?? -1);
    const newest = generations[1] > generations[0] ? 1 : 0;
    const current = copies[newest];
    if (!current) throw bothDamaged('copies of its list of volumes');
    const stale = [0, 1].filter((copy) => generations[copy] !== generations[newest]);
    return new RecordStore(driver, current, stale);
  }

  get superblock(): Superblock {
    return this.current.superblock;
  }

  get capacityBytes(): number {
    return this.layout.copyBytes - PAGE_BYTES;
  }

  records(): StoredRecord[] {
    return decodeRecords(this.current.records);
  }

  /** Must come before the first `save`, which would otherwise overwrite the only good copy. */
  async repair(): Promise<void> {
    for (const copy of this.staleCopies) {
      const [offset, page] = [copy * this.layout.copyBytes, Buffer.alloc(PAGE_BYTES)];
      await this.driver.read(offset, page)?.catch(() => blankPage(this.driver, offset));
      await this.writeCopy(copy);
    }
    this.staleCopies = [];
  }

  /** Reads both copies again, and adds those that are damaged to `staleCopies`. Not during a `save`. */
  async recheck(): Promise<void> {
    const { formatId, generation } = this.superblock;
    const copies = await Promise.all(
      [0, 1].map((copy) => readCopy(this.driver, copy * this.layout.copyBytes, formatId)),
    );
    this.staleCopies = [0, 1].filter((copy) => copies[copy]?.superblock.generation !== generation);
  }

  /** One call at a time. */
  async save(list: readonly StoredRecord[]): Promise<void> {
    const records = encodeRecords(list);
    if (records.length > this.capacityBytes) {
      throw new HibachiError(`the cache has ${formatSize(this.capacityBytes)} for its records, and they do not fit`);
    }
    const generation = this.superblock.generation + 1;
    const superblock = {
      ...this.superblock,
      version: FORMAT_VERSION,
      generation,
      recordsBytes: records.length,
      recordsCrc: crc32c(records),
    };
    this.current = { superblock, records };
    await this.writeCopy(0);
    await this.writeCopy(1);
  }

  private async writeCopy(copy: number): Promise<void> {
    const offset = copy * this.layout.copyBytes;
    const { records } = this.current;
    if (records.length > 0) await this.driver.write(offset + PAGE_BYTES, padded(records, PAGE_BYTES));
    await this.driver.write(offset, padded(encodeSuperblock(this.superblock), SECTOR_BYTES));
    await this.commitCopy();
  }

  /** One copy is whole before the other is touched. */
  private async commitCopy(): Promise<void> {
    await this.driver.commit();
  }
}

/** True if the device holds a cache, or what is left of one. */
export async function holdsCache(driver: NvramDriver): Promise<boolean> {
  for (const offset of superblockOffsets(driver.info.sizeBytes)) {
    if (hasMagic(await readOrBlank(driver, offset, SUPERBLOCK_BYTES))) return true;
  }
  return false;
}

async function findSuperblock(driver: NvramDriver): Promise<Superblock> {
  const deviceBytes = driver.info.sizeBytes;
  for (const offset of superblockOffsets(deviceBytes)) {
    const superblock = await readSuperblock(driver, offset);
    if (!superblock || (offset !== 0 && offset !== superblock.copyBytes)) continue;
    if (superblock.sizeBytes <= deviceBytes) return superblock;
    throw truncated(superblock.sizeBytes, deviceBytes);
  }
  if (await holdsCache(driver)) throw bothDamaged('of its superblocks');
  throw new HibachiError('this is not a Hibachi cache: check the path, or make one with `hibachi format`');
}

async function readSuperblock(driver: NvramDriver, offset: number): Promise<Superblock | undefined> {
  const superblock = decodeSuperblock(await readOrBlank(driver, offset, SUPERBLOCK_BYTES));
  if (!superblock || superblock.version <= FORMAT_VERSION) return superblock;
  throw new HibachiError(
    `the cache has format version ${superblock.version}, newer than the ${FORMAT_VERSION} that this release reads: ` +
      'upgrade hibachi',
  );
}

async function readCopy(driver: NvramDriver, offset: number, formatId: Buffer): Promise<Copy | undefined> {
  const superblock = await readSuperblock(driver, offset);
  if (!superblock?.formatId.equals(formatId) || superblock.sizeBytes > driver.info.sizeBytes) return undefined;
  const records = await readOrBlank(driver, offset + PAGE_BYTES, superblock.recordsBytes);
  return crc32c(records) === superblock.recordsCrc ? { superblock, records } : undefined;
}

/** What cannot be read is damaged like anything else, and the other copy stands in. */
export async function readOrBlank(driver: NvramDriver, offset: number, lengthBytes: number): Promise<Buffer> {
  const bytes = Buffer.alloc(lengthBytes);
  try {
    if (lengthBytes > 0) await driver.read(offset, bytes);
    return bytes;
  } catch {
    return bytes.fill(0);
  }
}

/** A drive makes a bad sector good when it is written whole. Writing part of one begins with a read. */
export function blankPage(driver: NvramDriver, offset: number): Completion {
  return driver.write(offset - (offset % PAGE_BYTES), new Uint8Array(PAGE_BYTES));
}

export function padded(bytes: Buffer, unitBytes: number): Buffer {
  return Buffer.concat([bytes], Math.ceil(bytes.length / unitBytes) * unitBytes);
}

export function truncated(cacheBytes: number, deviceBytes: number): HibachiError {
  return new HibachiError(
    `the cache is truncated: it was formatted with ${cacheBytes} bytes and now has ${deviceBytes}. ` +
      'Restore its size (the rest may read as zeroes), then run `hibachi check` on it',
  );
}

export function bothDamaged(what: string): HibachiError {
  return new HibachiError(
    `the cache is unusable: both ${what} are damaged. See "The cache device is lost" in docs/durability.md`,
  );
}

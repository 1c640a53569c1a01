/** The superblock's bytes. docs/format.md has the table. */
import { crc32c } from '../../linux/crc32c.js';
import { PAGE_BYTES } from '../../block/page.js';
import { MAX_CACHE_BYTES, MAX_COPY_BYTES, MIN_COPY_BYTES } from './layout.js';

/** What is written. Version 1 has the same superblock and catalog, and `convert/` turns the rest into this one. */
export const FORMAT_VERSION = 2;
export const SUPERBLOCK_BYTES = 128;

/** The magic, the checksum and the version keep their places in every version, so that any release can refuse it. */
const MAGIC = Buffer.from('HIBACHI\0', 'latin1');
const CHECKED_FROM = 12;

export interface Superblock {
  readonly version: number;
  /** 16 random bytes. */
  readonly formatId: Buffer;
  readonly generation: number;
  readonly sizeBytes: number;
  readonly copyBytes: number;
  /** Milliseconds since 1970. */
  readonly formattedAtMs: number;
  readonly recordsBytes: number;
  readonly recordsCrc: number;
}

export function encodeSuperblock(superblock: Superblock): Buffer {
  const bytes = Buffer.alloc(SUPERBLOCK_BYTES);
  MAGIC.copy(bytes);
  bytes.writeUInt32LE(superblock.version, 12);
  superblock.formatId.copy(bytes, 16);
  bytes.writeUIntLE(superblock.generation, 32, 6);
  bytes.writeUIntLE(superblock.sizeBytes, 40, 6);
  bytes.writeUIntLE(superblock.formattedAtMs, 48, 6);
  bytes.writeUInt32LE(superblock.copyBytes, 56);
  bytes.writeUInt32LE(superblock.recordsBytes, 60);
  bytes.writeUInt32LE(superblock.recordsCrc, 64);
  bytes.writeUInt32LE(crc32c(bytes.subarray(CHECKED_FROM)), 8);
  return bytes;
}

export function hasMagic(bytes: Buffer): boolean {
  return MAGIC.equals(bytes.subarray(0, MAGIC.length));
}

/** `undefined` if it is damaged or no superblock. Of a newer version, only `version` means anything. */
export function decodeSuperblock(bytes: Buffer): Superblock | undefined {
  if (!hasMagic(bytes) || bytes.readUInt32LE(8) !== crc32c(bytes.subarray(CHECKED_FROM))) return undefined;
  const superblock: Superblock = {
    version: bytes.readUInt32LE(12),
    formatId: Buffer.from(bytes.subarray(16, 32)),
    generation: bytes.readUIntLE(32, 6),
    sizeBytes: bytes.readUIntLE(40, 6),
    formattedAtMs: bytes.readUIntLE(48, 6),
    copyBytes: bytes.readUInt32LE(56),
    recordsBytes: bytes.readUInt32LE(60),
    recordsCrc: bytes.readUInt32LE(64),
  };
  return superblock.version > FORMAT_VERSION || isPlausible(superblock) ? superblock : undefined;
}

/** Every offset at which a superblock can lie, the first copy's first. */
export function superblockOffsets(deviceBytes: number): number[] {
  const offsets = [0];
  for (let offset = MIN_COPY_BYTES; offset <= MAX_COPY_BYTES; offset *= 2) offsets.push(offset);
  return offsets.filter((offset) => offset + SUPERBLOCK_BYTES <= deviceBytes);
}

function isPlausible({ version, sizeBytes, copyBytes, recordsBytes }: Superblock): boolean {
  return (
    version >= 1 &&
    copyBytes > 0 &&
    superblockOffsets(sizeBytes).includes(copyBytes) &&
    sizeBytes % PAGE_BYTES === 0 &&
    sizeBytes >= 2 * copyBytes + 4 * PAGE_BYTES &&
    sizeBytes <= MAX_CACHE_BYTES &&
    recordsBytes % 8 === 0 &&
    recordsBytes <= copyBytes - PAGE_BYTES
  );
}

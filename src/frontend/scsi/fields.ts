/** Fields that many commands share. */

const TWO_TO_32 = 2 ** 32;

/** The greatest number that SAM's flat addressing can name. */
export const MAX_LUN = 0x3fff;

/** Exact below 2^53. Anything greater comes out rounded, and is still past the end of every volume. */
export function readUint64(bytes: Buffer, at: number): number {
  return bytes.readUInt32BE(at) * TWO_TO_32 + bytes.readUInt32BE(at + 4);
}

export function writeUint64(bytes: Buffer, value: number, at: number): void {
  bytes.writeBigUInt64BE(BigInt(value), at);
}

/** The number in an 8-byte LUN field, or -1 for a form of address that no unit here has. */
export function readLun(bytes: Buffer, at: number): number {
  const singleLevel = bytes[at] < 0x80 && bytes.readUInt16BE(at + 2) === 0 && bytes.readUInt32BE(at + 4) === 0;
  return singleLevel ? bytes.readUInt16BE(at) & MAX_LUN : -1;
}

/** Fills the first two bytes of a zeroed LUN field. */
export function writeLun(bytes: Buffer, lun: number, at: number): void {
  bytes.writeUInt16BE(lun < 256 ? lun : 0x4000 | (lun & MAX_LUN), at);
}

const CDB_BYTES_BY_GROUP = [6, 10, 10, 16, 16, 12, 16, 16];

export function cdbBytes(opcode: number): number {
  return CDB_BYTES_BY_GROUP[opcode >> 5];
}

/** The logical block address of a block command of any size. */
export function lbaOf(cdb: Buffer): number {
  const size = cdbBytes(cdb[0]);
  if (size === 6) return cdb.readUIntBE(1, 3) % 2 ** 21;
  return size === 16 ? readUint64(cdb, 2) : cdb.readUInt32BE(2);
}

/** Where a block command has its number of blocks. */
export function blockCountByte(cdb: Buffer): number {
  const size = cdbBytes(cdb[0]);
  return size === 10 ? 7 : size === 6 ? 4 : size - 6;
}

export function blockCountOf(cdb: Buffer): number {
  const at = blockCountByte(cdb);
  if (at === 4) return cdb[4] || 256;
  return at === 7 ? cdb.readUInt16BE(7) : cdb.readUInt32BE(at);
}

/** Text with at least one zero after it, padded to a multiple of four bytes. */
export function paddedName(name: string): Buffer {
  const bytes = Buffer.alloc(4 * Math.ceil((Buffer.byteLength(name) + 1) / 4));
  bytes.write(name);
  return bytes;
}

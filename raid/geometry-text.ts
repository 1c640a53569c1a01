/** An array's geometry in words, for hardware RAID, which tells Linux nothing of its members. */
import { UsageError } from '../src/base/errors.js';
import { stripeBytes, type ArrayGeometry } from '../src/block/geometry.js';
import { PAGE_BYTES } from '../src/block/page.js';
import type { ValueType } from '../src/base/setting.js';
import { formatSize, parseSize } from '../src/base/units.js';

const MAX_MEMBERS = 256;
const MAX_CHUNK_BYTES = 2 ** 30;

const LEVELS = {
  0: { fewestMembers: 2, dataDisks: (members: number) => members },
  5: { fewestMembers: 3, dataDisks: (members: number) => members - 1 },
  6: { fewestMembers: 4, dataDisks: (members: number) => members - 2 },
  10: { fewestMembers: 4, dataDisks: (members: number) => members / 2 },
};

export function parseChunk(text: string): number {
  const bytes = parseSize(text);
  if (bytes >= PAGE_BYTES && bytes <= MAX_CHUNK_BYTES && Number.isInteger(Math.log2(bytes))) return bytes;
  throw new UsageError(`${formatSize(bytes)} is no chunk size: use a power of two from 4K to 1G, such as 512K`);
}

export function geometryOf(level: ArrayGeometry['level'], members: number, chunkBytes: number): ArrayGeometry {
  const { fewestMembers, dataDisks } = LEVELS[level];
  if (members < fewestMembers || members > MAX_MEMBERS || !Number.isInteger(dataDisks(members))) {
    const count = `${level === 10 ? 'an even count of ' : ''}${fewestMembers} to ${MAX_MEMBERS} members`;
    throw new UsageError(`a RAID${level} takes ${count}, not ${members}`);
  }
  return { level, chunkBytes, dataDisks: dataDisks(members), offsetBytes: 0 };
}

/** `raid5:6:512K` is a RAID5 of six members. A fourth field says where in the array the backing starts. */
export const GEOMETRY: ValueType<ArrayGeometry> = {
  placeholder: 'LEVEL:MEMBERS:CHUNK[:OFFSET]',
  parse(text) {
    const match = /^(?:raid-?)?(0|5|6|10):(\d+):([^:]+)(?::([^:]+))?$/i.exec(text.trim());
    if (!match) {
      const form = 'give the level (0, 5, 6 or 10), the members and the chunk size, like raid5:6:512K';
      throw new UsageError(`${JSON.stringify(text)} is not a geometry: ${form}`);
    }
    const offsetBytes = parseSize(match[4] ?? '0');
    if (offsetBytes % PAGE_BYTES !== 0) throw new UsageError(`the offset ${match[4]} is not a multiple of 4K`);
    const level = Number(match[1]) as ArrayGeometry['level'];
    return { ...geometryOf(level, Number(match[2]), parseChunk(match[3])), offsetBytes };
  },
};

/** `RAID5, 5 data disks × 512 KiB = 2.5 MiB a stripe` */
export function formatGeometry(geometry: ArrayGeometry): string {
  const { level, dataDisks, chunkBytes, offsetBytes } = geometry;
  const stripe = `${dataDisks} data disks × ${formatSize(chunkBytes)} = ${formatSize(stripeBytes(geometry))} a stripe`;
  return `RAID${level}, ${stripe}${offsetBytes > 0 ? `, from ${formatSize(offsetBytes)} into the array` : ''}`;
}

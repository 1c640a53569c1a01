import { PAGE_BYTES } from '../../block/page.js';
import type { NvramDriver } from '../drivers/driver.js';
import { HEADER_BYTES, headerOffset, type Layout } from './layout.js';
import { readOrBlank } from './record-store.js';
import type { HeaderCodec, HeaderCondition } from './slot-header.js';

const HEADERS_PER_READ = 16384;

/** Visits every header that is not empty, with `codec.decoded` set for a good one. An unreadable one is damaged. */
export async function scanHeaders(
  driver: NvramDriver,
  layout: Layout,
  codec: HeaderCodec,
  visit: (slot: number, condition: HeaderCondition) => void,
): Promise<void> {
  const chunk = new Uint8Array(Math.min(HEADERS_PER_READ, layout.slotCount) * HEADER_BYTES);
  const words = new Int32Array(chunk.buffer);
  for (let first = 0; first < layout.slotCount; first += HEADERS_PER_READ) {
    const count = Math.min(HEADERS_PER_READ, layout.slotCount - first);
    await readWhatCanBe(driver, headerOffset(layout, first), chunk.subarray(0, count * HEADER_BYTES));
    for (let index = 0; index < count; index++) {
      const condition = codec.decode(first + index, words, (index * HEADER_BYTES) / 4);
      if (condition !== 'empty') visit(first + index, condition);
    }
  }
}

async function readWhatCanBe(driver: NvramDriver, offset: number, into: Uint8Array): Promise<void> {
  try {
    await driver.read(offset, into);
  } catch {
    for (let at = 0; at < into.length; at += PAGE_BYTES) {
      into.set(await readOrBlank(driver, offset + at, Math.min(PAGE_BYTES, into.length - at)), at);
    }
  }
}

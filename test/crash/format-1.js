// Turns an empty cache into one of format version 1 with seeded contents, as a killed server may have left it. It is
// written from the format's description; test/engine/fixtures has caches that the release itself made.
import { PAGE } from './machine.js';
import { fillHalves } from './store-model.js';

/** Gives the stamp of each half that is dirty. Volumes have the ids 1 and 2, and `pages` pages each. */
export function writeFormat1({ kit, nvram, layout, random }, pages, nextStamp) {
  const { crc32c, HeaderCodec } = kit;
  let formatId;
  for (const offset of [0, layout.copyBytes]) {
    const page = Buffer.from(nvram.durable.read(offset, new Uint8Array(PAGE))).fill(0, 128);
    formatId = page.subarray(16, 32);
    page.writeUInt32LE(1, 12);
    page.writeUInt32LE(crc32c(page.subarray(12, 128)), 8);
    nvram.writeDurably(offset, page);
  }

  const table = Buffer.alloc(layout.slotsOffset - layout.rings.offset);
  const codec = new HeaderCodec(formatId);
  const freeSlots = Array.from({ length: layout.slotCount }, (_, slot) => slot);
  for (const slot of freeSlots) table.set(codec.empty(slot), PAGE + 64 * slot);
  const [found, writes] = [new Int32Array(4 * pages), random.below(Math.min(60, layout.slotCount - 4))];
  const committed = random.below(writes + 1);
  for (let sequence = 1; sequence <= writes; sequence++) {
    const [slot] = freeSlots.splice(random.below(freeSlots.length), 1);
    const [index, stamp] = [random.below(2 * pages), nextStamp()];
    const data = fillHalves(2 * index, 2, stamp);
    const tear = sequence > committed ? random.pick(['none', 'none', 'data', 'header']) : 'none';
    const header = Buffer.alloc(32);
    header.writeUInt32LE(1 + Math.floor(index / pages), 0);
    header.writeUInt8(0xff, 4);
    header.writeUInt32LE(index % pages, 8);
    header.writeUInt32LE(sequence, 16);
    header.writeUInt32LE(crc32c(data), 24);
    const slotNumber = Buffer.from(Uint32Array.of(slot).buffer);
    header.writeUInt32LE(crc32c(Buffer.concat([formatId, slotNumber, header.subarray(0, 28)])), 28);
    Buffer.concat([header, header]).copy(table, PAGE + 64 * slot, 0, tear === 'header' ? 16 : 64);
    nvram.writeDurably(layout.slotsOffset + slot * PAGE, data.subarray(0, tear === 'data' ? 512 : PAGE));
    if (tear === 'none') found.fill(stamp, 2 * index, 2 * index + 2);
  }
  table.writeDoubleLE(2, 0);
  table.writeDoubleLE(committed, 8);
  table.writeUInt32LE(crc32c(table.subarray(0, 28), crc32c(formatId)), 28);
  nvram.writeDurably(layout.rings.offset, table);
  return found;
}

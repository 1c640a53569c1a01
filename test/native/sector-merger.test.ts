import { describe, expect, it } from 'vitest';
import { BlockError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { SectorMerger } from '../../src/store/drivers/sector-merger.js';

const turn = () => new Promise(setImmediate);

/** Holds each call until `finish`, and notes any call that a real disk would not take. */
class HeldDisk {
  pending = [];
  calls = [];
  faults = [];

  constructor(sectorBytes, sectors) {
    this.sectorBytes = sectorBytes;
    this.bytes = Buffer.alloc(sectorBytes * sectors, 0xee);
    this.info = { sizeBytes: this.bytes.length };
  }

  read(offset, into) {
    return this.hold('read', offset, into.length, () => into.set(this.bytes.subarray(offset, offset + into.length)));
  }

  write(offset, data) {
    const overlaps = (call) => call.kind === 'write' && call.offset < offset + data.length && offset < call.end;
    if (this.pending.some(overlaps)) this.faults.push(`two writes at ${offset}`);
    const copy = Buffer.from(data);
    return this.hold('write', offset, data.length, () => this.bytes.set(copy, offset));
  }

  hold(kind, offset, length, apply) {
    if (offset % this.sectorBytes || length % this.sectorBytes) this.faults.push(`part of a sector at ${offset}`);
    this.calls.push(kind);
    return new Promise((resolve, reject) =>
      this.pending.push({ kind, offset, end: offset + length, apply, resolve, reject }),
    );
  }

  async finish({ index = 0, fail = false, land = !fail } = {}) {
    await turn();
    const [call] = this.pending.splice(index, 1);
    if (land) call.apply();
    if (fail) call.reject(new BlockError('EIO', 'injected'));
    else call.resolve();
    await turn();
  }
}

const header = (byte) => Buffer.alloc(64, byte);

describe('SectorMerger', () => {
  it('sends the changes that waited for a write as one', async () => {
    const disk = new HeldDisk(512, 1);
    const merger = new SectorMerger(disk, 512);
    const writes = [merger.write(0, header(1))];
    await disk.finish();
    writes.push(merger.write(64, header(2)), merger.write(128, header(3)));
    await disk.finish();
    await disk.finish();
    await Promise.all(writes);
    expect(disk.calls).toEqual(['read', 'write', 'write']);
    expect([0, 64, 128, 192].map((at) => disk.bytes[at])).toEqual([1, 2, 3, 0xee]);
  });

  it('does not read a sector that the changes of one tick fill', async () => {
    const disk = new HeldDisk(512, 1);
    const merger = new SectorMerger(disk, 512);
    const writes = Array.from({ length: 8 }, (_, index) => merger.write(index * 64, header(index)));
    await disk.finish();
    await Promise.all(writes);
    expect(disk.calls).toEqual(['write']);
  });

  it('forgets old sectors', async () => {
    const disk = new HeldDisk(512, 8);
    const merger = new SectorMerger(disk, 512, 4);
    for (const sector of [0, 1, 2, 3, 4, 4, 0]) {
      const write = merger.write(sector * 512, header(1));
      await disk.finish();
      if (disk.pending.length > 0) await disk.finish();
      await write;
    }
    expect(disk.calls.filter((kind) => kind === 'read')).toHaveLength(6);
  });

  it.each([512, 4096])('keeps every completed write among failing ones, on %i-byte sectors', async (sectorBytes) => {
    for (let seed = 0; seed < 20; seed++) {
      const random = new Random(seed);
      const disk = new HeldDisk(sectorBytes, 6);
      const merger = new SectorMerger(disk, sectorBytes, 4);
      const words = disk.bytes.length / 8;
      /** For each 8 bytes, the values that they may hold. */
      const allowed = Array.from({ length: words }, () => [0xee]);
      const busy = new Uint8Array(words);
      for (let step = 1; step < 150 || disk.pending.length > 0; step++) {
        const grain = random.pick([1, 8, sectorBytes / 8]);
        const start = random.below(words / grain) * grain;
        const end = Math.min(words, start + grain * (1 + random.below(random.chance(0.2) ? 20 : 2)));
        if (step < 150 && !busy.subarray(start, end).includes(1)) {
          busy.fill(1, start, end);
          for (let word = start; word < end; word++) allowed[word] = [...allowed[word], step];
          const data = Buffer.alloc((end - start) * 8, step);
          const settle = (error) => (error || allowed.fill([step], start, end), busy.fill(0, start, end));
          merger.write(start * 8, data).then(settle, settle);
          data.fill(0);
          await turn();
        }
        if (disk.pending.length === 0 || random.chance(0.3)) continue;
        const fail = random.chance(0.1);
        await disk.finish({ index: random.below(disk.pending.length), fail, land: !fail || random.chance(0.5) });
        const wrong = allowed.findIndex((values, word) => !values.includes(disk.bytes[word * 8]));
        if (wrong >= 0) disk.faults.push(`seed ${seed}, step ${step}: byte ${wrong * 8} is wrong`);
      }
      expect(disk.faults).toEqual([]);
      expect(busy.includes(1)).toBe(false);
    }
  });
});

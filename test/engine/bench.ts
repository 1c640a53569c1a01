// A test bench of fake devices in virtual time, for stories about one engine.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync } from 'node:zlib';
import { it } from 'vitest';
import { BlockError, HibachiError } from '../../src/base/errors.js';
import { Random } from '../../src/base/random.js';
import { Engine } from '../../src/engine/engine.js';
import { crc32c } from '../../src/linux/crc32c.js';
import { formatCache } from '../../src/store/format/format.js';
import { MIN_CACHE_BYTES, planLayout } from '../../src/store/format/layout.js';
import { SectorMerger } from '../../src/store/drivers/sector-merger.js';
import { Machine } from '../crash/machine.js';

export const PAGE = 4096;
/** Past the witnesses at the array's start. */
export const BASE = 300 * PAGE;

const KIT = { BlockError, HibachiError, Random, Engine, formatCache, MIN_CACHE_BYTES, planLayout, SectorMerger };

export const filled = (value, lengthBytes = PAGE) => new Uint8Array(lengthBytes).fill(value);

/** The value of each sector, or of each page with `unit`. NaN for one that is not uniform. */
export function valuesOf(bytes, unit = 512) {
  return Array.from({ length: bytes.length / unit }, (_, index) => {
    const piece = bytes.subarray(index * unit, (index + 1) * unit);
    return piece.every((byte) => byte === piece[0]) ? piece[0] : NaN;
  });
}

export class Bench extends Machine {
  /** `volumes` maps names to the options of their arrays; the rest goes to the machine and the engine. */
  static async create({ volumes = { a: {} }, seed, media, slots, ...engineOptions } = {}) {
    const bench = new Bench(KIT, { seed, media, slots });
    bench.engineOptions = { ...engineOptions, settings: { 'idle-flush': 'off', ...engineOptions.settings } };
    await bench.run(bench.format());
    await bench.start();
    for (const [name, options] of Object.entries(volumes)) {
      bench.addArray(name, options);
      await bench.run(bench.engine.attach(bench.backing(name), { name }));
      bench.arrays.get(name).device.calls.length = 0;
    }
    return bench;
  }

  /** Stopped. The fixtures are caches as the last build with format version 1 wrote them: never make them anew. */
  static async fromFormat1(media, kind) {
    const bench = new Bench(KIT, { media });
    const name = kind ? `format-1-${kind}.img.gz` : 'format-1.img.gz';
    const image = gunzipSync(readFileSync(join(import.meta.dirname, 'fixtures', name)));
    bench.engineOptions = { settings: { 'idle-flush': 'off' } };
    bench.layout = planLayout((bench.nvram.sizeBytes = image.length));
    bench.nvram.writeDurably(0, image);
    bench.addArray('a', kind ? {} : { sizeBytes: 30 * 2 ** 40 });
    bench.addArray('b', kind ? {} : { sectorBytes: 4096 });
    return bench;
  }

  async start(more) {
    this.engine = await this.run(this.open({ ...this.engineOptions, ...more }));
  }

  /** Ends the process by 'power', 'kill' or a clean 'stop' that keeps dirty data. */
  async end(how) {
    if (how === 'stop') await this.run(this.engine.close());
    this.crash(how === 'kill' ? 'kill' : 'power');
    this.boot();
  }

  async restart(how, more) {
    await this.end(how);
    await this.start(more);
  }

  run(completion) {
    return super.run(Promise.resolve(completion));
  }

  volume(name = 'a') {
    return this.engine.exports.find(name).device;
  }

  status(name = 'a') {
    return this.engine.status().volumes.find((volume) => volume.name === name);
  }

  write(offset, data, name) {
    return this.run(this.volume(name).write(offset, data));
  }

  async writePages(offset, count, value, name) {
    for (let page = 0; page < count; page++) await this.write(offset + page * PAGE, filled(value), name);
  }

  async read(offset, lengthBytes, name) {
    const bytes = filled(0xee, lengthBytes);
    await this.run(this.volume(name).read(offset, bytes));
    return bytes;
  }

  flush(name) {
    return this.run(this.volume(name).flush());
  }

  drain(name) {
    return this.run(this.engine.drain(name));
  }

  wait(delayMs) {
    return this.run(this.world.sleep(delayMs));
  }

  /** What the array would hold after a power cut. */
  bare(offset, lengthBytes, name = 'a') {
    return this.arrays.get(name).medium.durable.read(offset, new Uint8Array(lengthBytes));
  }

  writeBare(offset, data, name = 'a') {
    this.arrays.get(name).medium.writeDurably(offset, data);
  }

  /** The array's requests of one kind since the last look at that kind, as `[offset, length]`. */
  arrayCalls(kind, name = 'a') {
    const { device } = this.arrays.get(name);
    const calls = device.calls.filter((call) => call.kind === kind);
    device.calls = device.calls.filter((call) => call.kind !== kind);
    return calls.map(({ offset, length }) => [offset, length]);
  }

  setFault(faults, name = 'a') {
    this.arrays.get(name).faults = faults;
  }

  /** Makes the array a disk that takes this long for each read or write, one after another. */
  serveOneAtATime(eachMs, name = 'a') {
    const { device } = this.arrays.get(name);
    const start = device.start.bind(device);
    let freeAtMs = 0;
    device.latencyMs = 0;
    device.start = (kind, ...rest) => {
      freeAtMs = Math.max(freeAtMs, this.world.now) + (kind === 'flush' ? 0 : eachMs);
      return this.world.sleep(freeAtMs - this.world.now).then(() => start(kind, ...rest));
    };
  }

  /** The slot whose data starts with this value. */
  slotHolding(value) {
    const first = (slot) => this.nvram.visible.read(this.layout.slotsOffset + slot * PAGE, new Uint8Array(1))[0];
    return [...Array(this.layout.slotCount).keys()].findLast((slot) => first(slot) === value);
  }

  damageData(value) {
    this.nvram.flipBit(this.layout.slotsOffset + this.slotHolding(value) * PAGE + 100);
  }

  /** Every record of the page with this value. `rings` is `[0]`, `[1]` or both. */
  damageRecord(value, rings) {
    const { offset, lengthBytes } = this.layout.rings;
    const checksum = Buffer.from(Uint32Array.of(crc32c(filled(value))).buffer);
    const ring = Buffer.from(this.nvram.visible.read(offset, new Uint8Array(lengthBytes)));
    for (let at = -1; (at = ring.indexOf(checksum, at + 1)) >= 0;) {
      for (const number of rings) this.nvram.flipBit(offset + number * lengthBytes + at);
    }
  }
}

/** A test on each kind of cache device. */
export const onEachMedium = it.each(['pmem', 'mapped file', 'drive 512', 'drive 4096']);

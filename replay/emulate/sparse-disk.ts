/** A disk of any size that stores only what is written to it, in a file that goes away however the process ends. */
import { randomUUID } from 'node:crypto';
import { closeSync, openSync, readSync, unlinkSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { BlockError, messageOf } from '../../src/base/errors.js';
import type { Completion } from '../../src/base/steps.js';
import { refuseChange, refuseRange } from '../../src/block/block-device.js';
import type { BlockDevice, DeviceInfo, Extent } from '../../src/block/block-device.js';

/** Each region that is written gets the next place of this size in the file, which is sparse itself. */
const REGION_BYTES = 2 ** 20;
const ZEROES = new Uint8Array(REGION_BYTES);

export class SparseDisk implements BlockDevice {
  readonly info: DeviceInfo;
  private readonly descriptor: number;
  /** By region, where it starts in the file. */
  private readonly places = new Map<number, number>();

  constructor(
    private readonly folder: string,
    sizeBytes: number,
  ) {
    this.info = { sizeBytes, sectorBytes: 512, readOnly: false, volatile: true };
    const path = join(folder, `hibachi-disk-${randomUUID()}`);
    this.descriptor = openSync(path, 'wx+', 0o600);
    unlinkSync(path);
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    const copy = (region: number, within: number, done: number, bytes: number): void => {
      const place = this.places.get(region);
      const found = place === undefined ? 0 : readSync(this.descriptor, into, done, bytes, place + within);
      into.fill(0, done + found, done + bytes);
    };
    return refuseRange(this.info, offsetBytes, into.length) ?? this.eachRegion(offsetBytes, into.length, copy);
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    const copy = (region: number, within: number, done: number, bytes: number): void => {
      if (!this.places.has(region)) this.places.set(region, this.places.size * REGION_BYTES);
      this.store(data.subarray(done, done + bytes), this.places.get(region)! + within);
    };
    return refuseChange(this.info, offsetBytes, data.length) ?? this.eachRegion(offsetBytes, data.length, copy);
  }

  writeZeroes(offsetBytes: number, lengthBytes: number): Completion {
    const clear = (region: number, within: number, _done: number, bytes: number): void => {
      const place = this.places.get(region);
      if (place !== undefined) this.store(ZEROES.subarray(0, bytes), place + within);
    };
    return refuseChange(this.info, offsetBytes, lengthBytes) ?? this.eachRegion(offsetBytes, lengthBytes, clear);
  }

  /** It keeps the data, as md's parity arrays do by default. */
  trim(offsetBytes: number, lengthBytes: number): Completion {
    return refuseChange(this.info, offsetBytes, lengthBytes);
  }

  flush(): undefined {}

  async extents(offsetBytes: number, lengthBytes: number): Promise<Extent[]> {
    await refuseRange(this.info, offsetBytes, lengthBytes);
    return [{ lengthBytes, hole: false, zero: false }];
  }

  async close(): Promise<void> {
    closeSync(this.descriptor);
  }

  private store(data: Uint8Array, position: number): void {
    for (let done = 0; done < data.length;) {
      done += writeSync(this.descriptor, data, done, data.length - done, position + done);
    }
  }

  private eachRegion(
    offsetBytes: number,
    lengthBytes: number,
    visit: (region: number, withinBytes: number, doneBytes: number, bytes: number) => void,
  ): Completion {
    try {
      for (let done = 0; done < lengthBytes;) {
        const within = (offsetBytes + done) % REGION_BYTES;
        const bytes = Math.min(lengthBytes - done, REGION_BYTES - within);
        visit((offsetBytes + done - within) / REGION_BYTES, within, done, bytes);
        done += bytes;
      }
    } catch (error) {
      return Promise.reject(new BlockError('EIO', `the emulated array's data in ${this.folder}: ${messageOf(error)}`));
    }
  }
}

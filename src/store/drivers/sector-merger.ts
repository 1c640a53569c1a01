/**
 * Gives a device that moves whole sectors the 8-byte interface of `NvramDriver`.
 *
 * - One update at a time runs for a sector. Changes that arrive meanwhile go out together in the next.
 * - A remembered sector holds what completed writes put there, and nothing of a write that failed.
 * - A write of whole sectors overlaps every change to them, so the caller never has both in flight.
 */
import type { Completion } from '../../base/steps.js';
import { asBlockError, BlockError } from '../../base/errors.js';
import type { DriverInfo, NvramDriver } from './driver.js';

const REMEMBERED_BYTES = 8 * 2 ** 20;

interface Change {
  readonly atBytes: number;
  readonly data: Uint8Array;
}

interface Update {
  readonly changes: Change[];
  readonly done: Promise<void>;
  /** It takes no more changes. */
  started: boolean;
}

export class SectorMerger implements NvramDriver {
  readonly info: DriverInfo;
  /** The last update in line for each busy sector. */
  private readonly updates = new Map<number, Update>();
  /** Two generations: when the newer is full, the older is forgotten. */
  private newer = new Map<number, Uint8Array>();
  private older = new Map<number, Uint8Array>();

  constructor(
    private readonly inner: NvramDriver,
    private readonly sectorBytes: number,
    private readonly rememberedSectors = REMEMBERED_BYTES / sectorBytes,
  ) {
    this.info = inner.info;
  }

  read(offsetBytes: number, into: Uint8Array): Completion {
    const skipBytes = offsetBytes % this.sectorBytes;
    if (skipBytes === 0 && into.length % this.sectorBytes === 0) return this.inner.read(offsetBytes, into);
    const whole = new Uint8Array(Math.ceil((skipBytes + into.length) / this.sectorBytes) * this.sectorBytes);
    const copy = (): undefined => void into.set(whole.subarray(skipBytes, skipBytes + into.length));
    return this.inner.read(offsetBytes - skipBytes, whole)?.then(copy) ?? copy();
  }

  write(offsetBytes: number, data: Uint8Array): Completion {
    if (!(offsetBytes >= 0 && offsetBytes + data.length <= this.info.sizeBytes)) {
      const message = `${data.length} bytes at offset ${offsetBytes} lie outside the cache device`;
      return Promise.reject(new BlockError('EINVAL', message));
    }
    const parts: Promise<void>[] = [];
    for (let doneBytes = 0; doneBytes < data.length;) {
      const sector = Math.floor((offsetBytes + doneBytes) / this.sectorBytes);
      const atBytes = (offsetBytes + doneBytes) % this.sectorBytes;
      const leftBytes = data.length - doneBytes;
      const sectors = atBytes === 0 ? Math.floor(leftBytes / this.sectorBytes) : 0;
      const lengthBytes = sectors * this.sectorBytes || Math.min(leftBytes, this.sectorBytes - atBytes);
      const piece = lengthBytes === data.length ? data : data.subarray(doneBytes, doneBytes + lengthBytes);
      const part = sectors > 0 ? this.writeWhole(sector, sectors, piece) : this.change(sector, atBytes, piece);
      if (part) parts.push(part);
      doneBytes += lengthBytes;
    }
    return parts.length > 1 ? allEnded(parts) : parts[0];
  }

  commit(): Completion {
    return this.inner.commit();
  }

  measure(): number {
    return this.inner.measure?.() ?? this.info.sizeBytes;
  }

  async grow(sizeBytes: number): Promise<void> {
    await this.inner.grow?.(sizeBytes);
  }

  /** Changes that still wait fail as the device refuses them. */
  close(): Promise<void> {
    return this.inner.close();
  }

  private writeWhole(firstSector: number, sectors: number, data: Uint8Array): Completion {
    for (let sector = firstSector; sector < firstSector + sectors && this.newer.size + this.older.size > 0; sector++) {
      this.newer.delete(sector);
      this.older.delete(sector);
    }
    return this.inner.write(firstSector * this.sectorBytes, data);
  }

  private change(sector: number, atBytes: number, data: Uint8Array): Promise<void> {
    const last = this.updates.get(sector);
    const update = last && !last.started ? last : this.lineUp(sector, last);
    update.changes.push({ atBytes, data: new Uint8Array(data) });
    return update.done;
  }

  /** On an idle sector the update starts in a microtask, so that the headers of one request share it. */
  private lineUp(sector: number, previous: Update | undefined): Update {
    const start = (): Promise<void> => this.run(sector, update);
    const update: Update = {
      changes: [],
      started: false,
      done: (previous?.done ?? Promise.resolve()).then(start, start),
    };
    this.updates.set(sector, update);
    return update;
  }

  private async run(sector: number, update: Update): Promise<void> {
    const offsetBytes = sector * this.sectorBytes;
    const image = new Uint8Array(this.sectorBytes);
    try {
      const known = this.newer.get(sector) ?? this.older.get(sector);
      if (known) image.set(known);
      else if (!covers(update.changes, this.sectorBytes)) await this.inner.read(offsetBytes, image);
      update.started = true;
      for (const { atBytes, data } of update.changes) image.set(data, atBytes);
      await this.inner.write(offsetBytes, image);
      this.remember(sector, image);
    } catch (error) {
      throw asBlockError(error);
    } finally {
      if (this.updates.get(sector) === update) this.updates.delete(sector);
    }
  }

  private remember(sector: number, image: Uint8Array): void {
    this.older.delete(sector);
    this.newer.set(sector, image);
    if (this.newer.size * 2 < this.rememberedSectors) return;
    this.older = this.newer;
    this.newer = new Map();
  }
}

function covers(changes: readonly Change[], sectorBytes: number): boolean {
  let endBytes = 0;
  for (const { atBytes, data } of changes.toSorted((a, b) => a.atBytes - b.atBytes)) {
    if (atBytes <= endBytes) endBytes = Math.max(endBytes, atBytes + data.length);
  }
  return endBytes === sectorBytes;
}

/** Fails only once no part is in flight, since the caller may then write the range again. */
async function allEnded(parts: readonly Promise<void>[]): Promise<void> {
  for (const result of await Promise.allSettled(parts)) if (result.status === 'rejected') throw result.reason;
}

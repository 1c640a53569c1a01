import type { Backing } from '../../block/backing.js';
import { HibachiError } from '../../base/errors.js';
import type { Export, ExportState } from '../../block/export.js';
import type { Log } from '../../base/log.js';
import { ArrayPort } from '../array/array-port.js';
import type { Cache } from '../memory/placement.js';
import { type Catalog, MAX_EXPORT_STATE_BYTES, type VolumeRecord } from '../../store/format/catalog.js';
import { withinTime, type Completion } from '../../base/steps.js';
import type { Tuning } from '../tuning.js';
import { VolumeDevice } from '../requests/volume-device.js';
import type { Volume } from './volume.js';
import { WriteBack } from '../array/write-back.js';
import { Writer } from '../requests/writer.js';

/** A volume with its backing open: everything that serves it. */
export class Service {
  readonly array: ArrayPort;
  readonly writeBack: WriteBack;
  readonly device: VolumeDevice;
  readonly export: Export;

  constructor(
    private readonly cache: Cache,
    readonly volume: Volume,
    backing: Backing,
    private readonly timeoutMs: () => number,
    tuning: Tuning,
    log: Log,
  ) {
    const { media } = cache.buffer;
    this.array = new ArrayPort(backing, volume, media);
    this.writeBack = new WriteBack(cache, volume, this.array, timeoutMs, log);
    const writer = new Writer(cache, volume, this.array, this.writeBack, tuning);
    this.device = new VolumeDevice(cache, volume, this.array, writer);
    const { name, lun, serial, naa } = volume.record.facts;
    const state = exportState(media.catalog, volume.record);
    this.export = { name, device: this.device, scsi: { lun, serial, naa }, state };
  }

  /** Waits for something that needs the array, but fails once the time limit has passed. */
  inTime(work: Completion): Promise<void> {
    if (!work) return Promise.resolve();
    return withinTime(this.cache.clock, this.timeoutMs(), work, () => this.volume.explain('it timed out'));
  }

  /** Takes no more requests and starts no more writes to the array. */
  stop(): void {
    this.device.closed = true;
    this.writeBack.stop();
    this.volume.account.close(this.volume.closedError());
  }
}

function exportState(catalog: Catalog, record: VolumeRecord): ExportState {
  const values = record.exportState;
  return {
    load: (name) => values.get(name),
    async save(name, value) {
      const others = [...values].filter(([other]) => other !== name);
      const bytes = [...others, [name, value] as const].reduce(
        (sum, [key, stored]) => sum + 24 + Buffer.byteLength(key) + (stored?.length ?? 0),
        0,
      );
      if (bytes > MAX_EXPORT_STATE_BYTES) {
        throw new HibachiError(`a volume keeps at most ${MAX_EXPORT_STATE_BYTES} bytes of a front end's state`);
      }
      if (value) values.set(name, Buffer.from(value));
      else values.delete(name);
      await catalog.save();
    },
  };
}

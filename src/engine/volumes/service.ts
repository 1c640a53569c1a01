/** Builds the parts that serve one volume, once its backing is open. */
import type { Clock } from '../../base/clock.js';
import { BlockError, HibachiError } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { Backing } from '../../block/backing.js';
import type { Export, ExportState } from '../../block/export.js';
import type { Scratch } from '../../linux/scratch.js';
import {
  type Catalog,
  MAX_EXPORT_STATE_BYTES,
  type Store,
  type VolumeRecord,
  type ZeroKind,
} from '../../store/store.js';
import { ArrayPort } from '../array/array-port.js';
import { Pace } from '../array/pace.js';
import { WriteBack } from '../array/write-back.js';
import { piecePagesOf } from '../array/zeroes.js';
import type { Placement } from '../memory/placement.js';
import { DirectWriter } from '../requests/direct-writer.js';
import { Fetcher } from '../requests/fetcher.js';
import { Reader } from '../requests/reader.js';
import { VolumeDevice } from '../requests/volume-device.js';
import { type Mode, MODES, Writer } from '../requests/writer.js';
import type { Tuning } from './settings.js';
import type { Volume } from './volume.js';

export interface ServiceOptions {
  readonly store: Store;
  readonly placement: Placement;
  readonly scratch: Scratch;
  readonly clock: Clock;
  readonly log: Log;
  readonly tuning: Tuning;
  readonly timeoutMs: () => number;
  /** Write-back has nothing more to do, and writes may still wait for room. */
  readonly onRest: () => void;
}

export class Service {
  readonly array: ArrayPort;
  readonly pace: Pace;
  readonly writeBack: WriteBack;
  readonly fetcher: Fetcher;
  readonly device: VolumeDevice;
  readonly export: Export;
  /** It takes no new requests, and is not listed. Those that it has go on. */
  hidden = false;

  constructor(
    private readonly volume: Volume,
    backing: Backing,
    { store, placement, scratch, clock, log, tuning, timeoutMs, onRest }: ServiceOptions,
  ) {
    const { pages, ownership, counters, record } = volume;
    const { firstKey } = pages;
    const mode = (): Mode => MODES[volume.settings.mode];
    const closedError = (): BlockError | undefined => (writeBack.stopped ? this.closedError() : undefined);
    const onHeldAgain = (key: number): void => placement.restoreDirty(key);

    const zeroPiecePages = (kind: ZeroKind): number => tuning.zeroPiecePages ?? piecePagesOf(kind);

    const array = new ArrayPort(backing, { ownership, counters, clock, scratch, timeoutMs });
    const pace = new Pace(store, array, clock);
    const writeBack = new WriteBack({
      store,
      pages,
      array,
      pace,
      scratch,
      clock,
      timeoutMs,
      zeroPiecePages,
      log,
      onHeldAgain,
      onRest,
    });
    const fetcher = new Fetcher({ firstKey, store, placement, array, scratch });
    const reader = new Reader({ store, pages, placement, fetcher, array, pace, scratch, closedError });
    const writer = new Writer({
      store,
      pages,
      placement,
      direct: new DirectWriter({ pages, placement, array, pace, scratch }),
      array,
      writeBack,
      counters,
      clock,
      mode,
      bufferedZeroBytes: tuning.bufferedZeroBytes,
      zeroPiecePages,
      closedError,
    });
    this.device = new VolumeDevice({
      pages,
      commit: () => store.commit(),
      placement,
      reader,
      writer,
      fetcher,
      array,
      pace,
      ownership,
      counters,
      clock,
      mode,
      answersDurably: () => volume.settings['durable-writes'] === 'on',
      closedError: () => (this.hidden ? this.closedError() : undefined),
    });
    [this.array, this.pace, this.writeBack, this.fetcher] = [array, pace, writeBack, fetcher];
    const { name, lun, serial, naa } = record.facts;
    const state = new StoredExportState(store.catalog, record);
    this.export = { name, device: this.device, scsi: { lun, serial, naa }, state };
  }

  /** Its pages will not leave soon. */
  get isStuck(): boolean {
    const { array, writeBack } = this;
    const isInTrouble = writeBack.problem !== undefined || array.gone !== undefined;
    return isInTrouble || array.frozen || writeBack.isStalled || array.isStalled;
  }

  /** Lets the clean pages that have come since the last call outlast a restart. */
  recordClean(): Promise<void> {
    return this.volume.pages.recordClean(() => this.array.flushForCleanPages());
  }

  /** While it is frozen, every change stays in the store. */
  setFrozen(frozen: boolean): void {
    this.array.frozen = frozen;
    this.volume.pages.stuck = this.isStuck;
    this.writeBack.wake();
  }

  /** Takes no more requests and starts no more writes to the array. */
  stop(): void {
    this.hidden = true;
    this.writeBack.stop();
    this.volume.pages.refuseWaiting(this.closedError());
  }

  private closedError(): BlockError {
    return new BlockError('ESHUTDOWN', `volume ${this.volume.name} is closed`);
  }
}

export class StoredExportState implements ExportState {
  constructor(
    private readonly catalog: Catalog,
    private readonly record: VolumeRecord,
  ) {}

  load(name: string): Uint8Array | undefined {
    return this.record.exportState.get(name);
  }

  async save(name: string, value: Uint8Array | undefined): Promise<void> {
    const values = this.record.exportState;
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
    await this.commitState();
  }

  private commitState(): Promise<void> {
    return this.catalog.save();
  }
}

/**
 * Saves hosts' reads and writes as an MSR trace, addresses only. A request costs four stores into a ring. The ring is
 * turned into text a slice at a time, between writes to the file; when the file cannot keep up, requests are left out
 * and counted.
 */
import { constants, open, type FileHandle } from 'node:fs/promises';
import { HibachiError, messageOf } from '../../base/errors.js';
import type { Export } from '../../block/export.js';
import type { Log } from '../../base/log.js';
import { READ, WRITE, type RequestObserver, type VolumeWatcher } from './observed-exports.js';

/** Time, LUN and operation, offset, length. */
const FIELDS = 4;
const RING_REQUESTS = 2 ** 18;
export const RECORDER_BYTES = RING_REQUESTS * FIELDS * Float64Array.BYTES_PER_ELEMENT;
const SLICE_REQUESTS = 1024;
const SAVE_EVERY_MS = 100;
const CLOSE_TIMEOUT_MS = 2000;
const HOST_NAME = 'hibachi';
const OUR_LINE = /^\d{18},hibachi,\d+,(Read|Write),\d+,\d+,0$/;
const MAX_LINE_BYTES = 128;
/** MSR times are ticks of 100 ns since 1601. */
const SECONDS_1601_TO_1970 = 11_644_473_600;
const TICKS_PER_SECOND = 1e7;

export interface RecordingStatus {
  readonly requests: number;
  readonly dropped: number;
  readonly problem?: string;
}

export type RecordingFile = Pick<FileHandle, 'appendFile' | 'truncate' | 'close'>;

export class Recorder implements VolumeWatcher {
  private readonly ring = new Float64Array(RING_REQUESTS * FIELDS);
  private readonly timer = setInterval(() => void this.save(), SAVE_EVERY_MS).unref();
  private arrived = 0;
  private saved = 0;
  private dropped = 0;
  private problem: string | undefined;
  private saving: Promise<void> | undefined;

  /** Makes the file, or goes on with an earlier recording. Any other file is refused, unchanged. */
  static async open(path: string, log: Log): Promise<Recorder> {
    const { O_APPEND, O_CREAT, O_NONBLOCK, O_RDWR } = constants;
    let file: FileHandle | undefined;
    try {
      file = await open(path, O_RDWR | O_CREAT | O_APPEND | O_NONBLOCK, 0o600);
      return new Recorder(file, await endOfRecording(file), log);
    } catch (error) {
      await file?.close();
      throw new HibachiError(`cannot record to ${path} (${messageOf(error)}): give --record a new file`);
    }
  }

  constructor(
    private readonly file: RecordingFile,
    private fileBytes: number,
    private readonly log: Log,
  ) {}

  status(): RecordingStatus {
    return { requests: this.saved, dropped: this.dropped, problem: this.problem };
  }

  watch(volume: Export): RequestObserver {
    const { lun } = volume.scsi;
    return {
      arrived: (operation, offsetBytes, lengthBytes, atMs) => {
        if ((operation !== READ && operation !== WRITE) || lengthBytes === 0) return;
        if (this.problem !== undefined || this.arrived - this.saved === RING_REQUESTS) return void this.dropped++;
        const at = (this.arrived++ % RING_REQUESTS) * FIELDS;
        this.ring[at] = atMs;
        this.ring[at + 1] = lun * 2 + operation;
        this.ring[at + 2] = offsetBytes;
        this.ring[at + 3] = lengthBytes;
      },
    };
  }

  /** Saves the rest, unless the file hangs. */
  async close(): Promise<void> {
    clearInterval(this.timer);
    let cutOff: NodeJS.Timeout | undefined;
    const finished = this.save().then(() => this.file.close().catch(() => undefined));
    await Promise.race([finished, new Promise((resolve) => (cutOff = setTimeout(resolve, CLOSE_TIMEOUT_MS)))]);
    clearTimeout(cutOff);
    const dropped = this.dropped + this.arrived - this.saved;
    if (dropped > 0) this.log.warn({ requests: this.saved, dropped }, 'the recording lacks some requests');
  }

  private save(): Promise<void> {
    return (this.saving ??= this.saveSlices().finally(() => (this.saving = undefined)));
  }

  private async saveSlices(): Promise<void> {
    try {
      while (this.saved < this.arrived) {
        const end = Math.min(this.arrived, this.saved + SLICE_REQUESTS);
        let text = '';
        for (let index = this.saved; index < end; index++) text += this.lineAt((index % RING_REQUESTS) * FIELDS);
        await this.file.appendFile(text, 'latin1');
        this.fileBytes += text.length;
        this.saved = end;
      }
    } catch (error) {
      this.problem = messageOf(error);
      this.dropped += this.arrived - this.saved;
      this.arrived = this.saved;
      this.log.error({ error: this.problem }, 'recording has stopped; serving goes on');
      // Half a line would make the whole trace unreadable.
      await this.file.truncate(this.fileBytes).catch(() => undefined);
    }
  }

  private lineAt(at: number): string {
    // Ticks since 1601 pass 2^53, so the seconds and their fraction are printed apart.
    const ticks = Math.floor(((performance.timeOrigin % 1000) + this.ring[at]) * (TICKS_PER_SECOND / 1000));
    const seconds =
      SECONDS_1601_TO_1970 + Math.floor(performance.timeOrigin / 1000) + Math.floor(ticks / TICKS_PER_SECOND);
    const time = `${seconds}${String(ticks % TICKS_PER_SECOND).padStart(7, '0')}`;
    const type = this.ring[at + 1] % 2 === READ ? 'Read' : 'Write';
    return `${time},${HOST_NAME},${Math.floor(this.ring[at + 1] / 2)},${type},${this.ring[at + 2]},${this.ring[at + 3]},0\n`;
  }
}

/** The length of an earlier recording, less a last line that a crash cut short. */
async function endOfRecording(file: FileHandle): Promise<number> {
  const stats = await file.stat();
  if (!stats.isFile()) throw new Error('it is not an ordinary file');
  if (stats.size === 0) return 0;
  const textAt = async (position: number): Promise<string> => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(2 * MAX_LINE_BYTES), { position });
    return buffer.toString('latin1', 0, bytesRead);
  };
  const head = (await textAt(0)).split('\n');
  const tail = (await textAt(Math.max(0, stats.size - 2 * MAX_LINE_BYTES))).split('\n');
  if (!OUR_LINE.test(head[0]) || !OUR_LINE.test(tail.at(-2) ?? '')) throw new Error('it holds something else');
  const endBytes = stats.size - tail.at(-1)!.length;
  if (endBytes < stats.size) await file.truncate(endBytes);
  return endBytes;
}

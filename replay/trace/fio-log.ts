import { HibachiError } from '../../src/base/errors.js';
import { TextOutput } from './text-output.js';
import { FLUSH, type RequestKind } from './trace.js';

const ACTIONS = ['read', 'write', 'trim', 'sync'];
/** fio reads a name up to a blank, and no further than this. */
const FILE_NAME = /^\S{1,250}$/;
/** fio keeps a length in 32 bits, so a longer request goes in pieces. */
const MAX_LENGTH_BYTES = 2 ** 31;

export interface FioLogOptions {
  /** 2 by default. Only version 3 keeps times. */
  readonly version?: 2 | 3;
  /** The file that fio will use. Devices after the first get `.1`, `.2` and so on added. */
  readonly fileName?: string;
}

/** fio writes to whatever file a log names, so the default is a relative name that nothing else has. */
export const DEFAULT_FIO_FILE = 'hibachi-target';

/** Writes a log that fio replays with `--read_iolog`. */
export class FioLogWriter {
  private readonly output: TextOutput;
  private readonly timed: boolean;
  private readonly fileName: string;
  private readonly opened = new Map<number, string>();
  private timeUs = 0;

  /** `path` may be `-` for standard output. */
  constructor(path: string, { version = 2, fileName = DEFAULT_FIO_FILE }: FioLogOptions = {}) {
    if (!FILE_NAME.test(fileName)) {
      throw new HibachiError(`a fio log cannot name ${JSON.stringify(fileName)}: use a short name with no spaces`);
    }
    this.timed = version === 3;
    this.fileName = fileName;
    this.output = new TextOutput(path);
    this.output.line(`fio version ${version} iolog`);
  }

  /** Standard output's reader has gone. */
  get abandoned(): boolean {
    return this.output.abandoned;
  }

  add(kind: RequestKind, device: number, offsetBytes: number, lengthBytes: number, timeUs = 0): void {
    // fio subtracts times without a sign, so one that went back would stall it.
    this.timeUs = Math.max(this.timeUs, Math.round(timeUs));
    const action = `${this.opened.get(device) ?? this.open(device)} ${ACTIONS[kind]}`;
    if (kind === FLUSH) return this.line(`${action} 0 0`);
    for (let done = 0; done < lengthBytes; done += MAX_LENGTH_BYTES) {
      this.line(`${action} ${offsetBytes + done} ${Math.min(MAX_LENGTH_BYTES, lengthBytes - done)}`);
    }
  }

  close(): void {
    for (const file of this.opened.values()) this.line(`${file} close`);
    this.output.close();
  }

  /** Gives the log up, and leaves any earlier file at its path as it was. */
  discard(): void {
    this.output.discard();
  }

  private open(device: number): string {
    const file = device === 0 ? this.fileName : `${this.fileName}.${device}`;
    this.opened.set(device, file);
    this.line(`${file} add`);
    this.line(`${file} open`);
    return file;
  }

  private line(text: string): void {
    this.output.line(this.timed ? `${this.timeUs} ${text}` : text);
  }
}

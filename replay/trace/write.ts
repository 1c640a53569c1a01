import { FioLogWriter } from './fio-log.js';
import { TextOutput } from './text-output.js';
import { KIND_NAMES, WRITE, type RequestKind, type Trace } from './trace.js';

export const OUTPUT_FORMATS = ['msr', 'fio2', 'fio3', 'csv'] as const;
export type OutputFormat = (typeof OUTPUT_FORMATS)[number];

export interface WriteOptions {
  readonly format: OutputFormat;
  /** The file that a fio log names. */
  readonly fileName?: string;
  readonly onProgress?: (fraction: number) => void;
}

export interface WriteResult {
  /** Lines of reads, writes, trims and flushes. */
  readonly written: number;
  /** Trims and flushes, which MSR's format cannot hold. */
  readonly leftOut: number;
}

type RequestWriter = Pick<FioLogWriter, 'add' | 'close' | 'discard' | 'abandoned'>;

/** Writes a trace to a file, or to `-` for standard output. */
export async function writeTrace(trace: Trace, path: string, options: WriteOptions): Promise<WriteResult> {
  const { format, fileName } = options;
  const writer: RequestWriter =
    format === 'msr' || format === 'csv'
      ? new TableWriter(path, format, trace)
      : new FioLogWriter(path, { version: format === 'fio2' ? 2 : 3, fileName });
  const result = { written: 0, leftOut: 0 };
  try {
    for await (const batch of trace.batches()) {
      for (let index = 0; index < batch.count; index++) {
        const kind = batch.kinds[index] as RequestKind;
        const fits = format !== 'msr' || kind <= WRITE;
        result[fits ? 'written' : 'leftOut']++;
        if (!fits) continue;
        writer.add(
          kind,
          batch.devices[index],
          batch.offsetsBytes[index],
          batch.lengthsBytes[index],
          batch.timesUs[index],
        );
      }
      options.onProgress?.(trace.findings.progress);
      if (writer.abandoned) break;
    }
    writer.close();
    return result;
  } catch (error) {
    writer.discard();
    throw error;
  }
}

class TableWriter extends TextOutput implements RequestWriter {
  private readonly deviceFields: string[] = [];

  constructor(
    path: string,
    private readonly format: 'msr' | 'csv',
    private readonly trace: Trace,
  ) {
    super(path);
    if (format === 'csv') this.line('time_us,device,op,offset_bytes,size_bytes');
  }

  add(kind: RequestKind, device: number, offsetBytes: number, lengthBytes: number, timeUs = 0): void {
    const name = (this.deviceFields[device] ??= this.fieldsFor(device));
    const range = `${offsetBytes},${lengthBytes}`;
    if (this.format === 'csv') this.line(`${Math.round(timeUs * 1000) / 1000},${name},${KIND_NAMES[kind]},${range}`);
    else this.line(`${Math.round(timeUs * 10)},${name},${kind === WRITE ? 'Write' : 'Read'},${range},0`);
  }

  /** A name is cut down to what no spreadsheet takes for a formula or a separator, and stays apart from the others. */
  private fieldsFor(device: number): string {
    const words = this.trace.findings.devices[device].toLowerCase().match(/[\p{L}\d]+/gu) ?? ['disk'];
    const numbered = /^(0|[1-9]\d{0,8})$/.test(words.at(-1)!);
    const host = (numbered ? words.slice(0, -1) : words).join('_') || 'disk';
    for (let copy = 0; ; copy++) {
      const suffix = copy === 0 ? '' : `_${copy}`;
      const fields =
        this.format === 'msr' ? `${host}${suffix},${numbered ? words.at(-1) : 0}` : `${words.join('_')}${suffix}`;
      if (!this.deviceFields.includes(fields)) return fields;
    }
  }
}

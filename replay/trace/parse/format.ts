/** What a trace format provides. A new one is a file in `formats/` and a line in `formats/registry.ts`. */
import type { TraceStream } from '../input/source.js';
import type { TraceOptions } from '../trace.js';
import type { Row } from './row.js';
import type { Sample } from './sample.js';
import type { RequestSink } from './sink.js';

/** A line or a record that cannot be read. The message gives the cause; the reader adds the file and the place. */
export class BadLine extends Error {
  constructor(
    cause: string,
    /** The field at fault, from 0, if it is one. */
    readonly field?: number,
  ) {
    super(cause);
  }
}

/** The whole trace cannot be read without the user's word. The reader adds the file. */
export class UnclearTrace extends Error {}

/** Reads one pass over one trace. */
export interface LineParser {
  /** The byte between fields, or `BLANKS`. */
  readonly separator: number;
  /** Lines before this one are a title or a header. */
  readonly firstLine: number;
  /** The file is a table, as CSV is: a quoted field may hold line ends, and an error names its column. */
  readonly tabular?: boolean;
  /** Hands the line's requests to the sink, or throws `BadLine`. Empty lines and comments do not come here. */
  parse(row: Row): void;
}

export interface TextFormat {
  readonly name: string;
  /** Whether the start of a file looks like this format. A few bad lines must not change the answer. */
  fits(sample: Sample): boolean;
  /** Asked when no format fits: whether this is such a trace all the same, with a fault that its parser can name. */
  resembles?(sample: Sample): boolean;
  /** May throw `UnclearTrace`. */
  createParser(sample: Sample, options: TraceOptions, sink: RequestSink): LineParser;
}

export interface BinaryFormat {
  readonly name: string;
  /** Whether a file that starts so is in this format. No text may pass. */
  fitsBytes(start: Buffer): boolean;
  /** It merges the files of several CPUs. Any other format gets one stream. */
  readonly perCpu?: boolean;
  /** Hands the requests to the sink, yields whenever its batch is full, and ends once it is done. */
  read(streams: readonly TraceStream[], options: TraceOptions, sink: RequestSink): AsyncIterable<void>;
}

export type TraceFormat = TextFormat | BinaryFormat;

export function isBinaryFormat(format: TraceFormat): format is BinaryFormat {
  return 'fitsBytes' in format;
}

/** What a trace format provides. A new one is a file in `formats/` and a line in `registry.ts`. */
import type { Row } from './row.js';
import type { Sample } from './sample.js';
import type { RequestSink } from './sink.js';
import type { TraceOptions } from '../trace.js';

/** A line that cannot be read. The message gives the cause; the reader adds the file and the line. */
export class BadLine extends Error {}

/** The whole trace cannot be read without the user's word. The reader adds the file. */
export class UnclearTrace extends Error {}

/** Reads one pass over one trace. */
export interface LineParser {
  /** The byte between fields, or `BLANKS`. */
  readonly separator: number;
  /** Lines before this one are a title or a header. */
  readonly firstLine: number;
  /** Hands the line's requests to the sink, or throws `BadLine`. Empty lines and comments do not come here. */
  parse(row: Row): void;
}

export interface TraceFormat {
  readonly name: string;
  /** Whether the start of a file looks like this format. A few bad lines must not change the answer. */
  fits(sample: Sample): boolean;
  /** May throw `UnclearTrace`. */
  createParser(sample: Sample, options: TraceOptions, sink: RequestSink): LineParser;
}

const MAX_QUOTED_CHARACTERS = 40;

/** A piece of the user's file, made safe and short for a message. */
export function quoted(text: string): string {
  const short = text.length > MAX_QUOTED_CHARACTERS ? `${text.slice(0, MAX_QUOTED_CHARACTERS)}…` : text;
  return `"${short.replace(/[\p{Cc}\p{Cf}]/gu, '?')}"`;
}

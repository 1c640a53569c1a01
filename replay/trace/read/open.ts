/** Opening a trace: its bytes, the format that they are in, and the passes over them. */
import { HibachiError } from '../../../src/base/errors.js';
import { formatSize } from '../../../src/base/units.js';
import { chooseBinaryFormat, chooseTextFormat, hasKnownFormat } from '../formats/registry.js';
import { PeekedChunks } from '../input/chunks.js';
import { TraceSource, type TraceStream } from '../input/source.js';
import { isTar } from '../input/tar.js';
import { describeForeignFile, EndlessLine, isBinary, MAX_LINE_BYTES, textBlocks } from '../input/text.js';
import { UnclearTrace } from '../parse/format.js';
import { readLines } from '../parse/lines.js';
import { BLANKS } from '../parse/row.js';
import { Sample, SAMPLE_BYTES } from '../parse/sample.js';
import { RefusedLine, RequestSink } from '../parse/sink.js';
import type { RequestBatch, Trace, TraceOptions } from '../trace.js';

/** One pass that has not begun. `read` yields whenever the sink's batch is full, and may do so in between. */
interface Pass {
  readonly sink: RequestSink;
  read(streams: readonly TraceStream[]): AsyncIterable<void>;
}

interface Reader {
  readonly format: string;
  /** May throw `UnclearTrace`. */
  newPass(): Pass;
}

/** Opens a file, or `-` for standard input, compressed or in an archive, and detects its format from its start. */
export async function openTrace(path: string, options: TraceOptions = {}): Promise<Trace> {
  const source = await openSource(path, options);
  return readTrace(source, source.streams(), options);
}

export function openSource(path: string, options: TraceOptions): Promise<TraceSource> {
  return TraceSource.open(path, options, async (start, isWhole) => {
    // With the user's own columns, any table may be the trace.
    if (options.columns || hasKnownFormat(start)) return true;
    return sampleOf(start, isWhole, path).then(hasKnownFormat, () => false);
  });
}

/** `streams` are the source's own, not yet read. */
export async function readTrace(source: TraceSource, streams: TraceStream[], options: TraceOptions): Promise<Trace> {
  let start: Buffer = Buffer.alloc(0);
  try {
    // A CPU that saw no request leaves an empty file.
    for (let index = 0; index < streams.length && start.length === 0; index++) {
      const chunks = await PeekedChunks.of(streams[index].chunks, SAMPLE_BYTES);
      streams[index] = { ...streams[index], chunks };
      start = chunks.start;
    }
    const reader = await chooseReader(start, source.name, streams.length, options);
    const trace = new StreamedTrace(source, reader, source.rereadable ? undefined : streams);
    if (source.rereadable) await close(streams);
    return trace;
  } catch (error) {
    await close(streams);
    throw explained(error, source.name, 0);
  }
}

async function chooseReader(start: Buffer, name: string, files: number, options: TraceOptions): Promise<Reader> {
  if (start.length === 0) throw new UnclearTrace('it is empty');
  const binary = chooseBinaryFormat(start, options);
  if (files > 1 && !binary?.perCpu) {
    throw new UnclearTrace("its files are named as blktrace's, one for each CPU, but hold something else: rename them");
  }
  if (binary) {
    return {
      format: binary.name,
      newPass() {
        const sink = new RequestSink(options, 'record');
        return { sink, read: (streams) => binary.read(streams, options, sink) };
      },
    };
  }
  const sample = await sampleOf(start, start.length < SAMPLE_BYTES, name);
  const text = chooseTextFormat(sample, options);
  return {
    format: text.name,
    newPass() {
      const sink = new RequestSink(options, 'line');
      const parser = text.createParser(sample, options, sink);
      return { sink, read: ([{ chunks }]) => readLines(textBlocks(chunks), parser, sink) };
    },
  };
}

/** Refuses what is not text. Unless the start is the whole file, its last line is a fragment and is left out. */
async function sampleOf(start: Buffer, isWhole: boolean, name: string): Promise<Sample> {
  const foreign = isTar(start) ? 'an archive within an archive: unpack the outer one' : describeForeignFile(start);
  if (foreign) throw new HibachiError(`${name} is ${foreign}`);
  const lines: Buffer[] = [];
  try {
    for await (const block of textBlocks([start])) if (isWhole || !block.unterminated) lines.push(block.bytes);
  } catch (error) {
    throw explained(error, name, new Sample(Buffer.concat(lines)).lineCount);
  }
  const text = Buffer.concat(lines);
  if (isBinary(text)) throw new UnclearTrace('it is not text, nor a binary trace that hibachi reads');
  const sample = new Sample(text);
  if (sample.lines(BLANKS, 1).length === 0) throw new UnclearTrace('it is empty');
  return sample;
}

async function close(streams: readonly TraceStream[]): Promise<void> {
  for (const { chunks } of streams) await chunks.return(undefined);
}

function explained(error: unknown, name: string, linesRead: number): unknown {
  if (error instanceof UnclearTrace) return new HibachiError(`${name}: ${error.message}`);
  if (error instanceof RefusedLine) return new HibachiError(`${name}, ${error.message}`);
  if (!(error instanceof EndlessLine)) return error;
  const cause = `it has no end within ${formatSize(MAX_LINE_BYTES)}: check that this is a trace in text form`;
  return new HibachiError(`${name}, line ${linesRead + 1}: ${cause}`);
}

class StreamedTrace implements Trace {
  readonly name: string;
  readonly format: string;
  private pass: Pass;
  private passes = 0;

  constructor(
    private readonly source: TraceSource,
    private readonly reader: Reader,
    /** A pipe cannot be opened again, so its one pass reads the streams from which the format was detected. */
    private readonly pipe: readonly TraceStream[] | undefined,
  ) {
    this.name = source.name;
    this.format = reader.format;
    // Made now, so that a trace that needs another option is refused before any work starts.
    this.pass = reader.newPass();
  }

  get findings(): RequestSink {
    return this.pass.sink;
  }

  async *batches(): AsyncGenerator<RequestBatch> {
    if (this.passes++ > 0) {
      if (this.pipe) throw new HibachiError(`${this.name} can be read only once: save it to a file`);
      this.pass = this.reader.newPass();
    }
    const { pass, source } = this;
    const { sink } = pass;
    const streams = this.pipe ?? source.streams();
    try {
      for await (const step of pass.read(streams)) {
        void step;
        sink.progress = source.progress;
        if (!sink.batch.full) continue;
        yield sink.batch;
        sink.batch.count = 0;
      }
      sink.notes.push(...source.notes);
      sink.finish();
    } catch (error) {
      throw explained(error, this.name, sink.line);
    } finally {
      await close(streams);
    }
    if (sink.batch.count > 0) yield sink.batch;
  }
}

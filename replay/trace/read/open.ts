import { HibachiError } from '../../../src/base/errors.js';
import { formatSize } from '../../../src/base/units.js';
import { BadLine, UnclearTrace, type LineParser, type TraceFormat } from '../parse/format.js';
import { chooseFormat } from '../formats/registry.js';
import { BLANKS, Row } from '../parse/row.js';
import { Sample, SAMPLE_BYTES } from '../parse/sample.js';
import { RequestSink } from '../parse/sink.js';
import { EndlessLine, isBinary, MAX_LINE_BYTES, TraceSource, type TextBlock } from '../input/source.js';
import type { RequestBatch, Trace, TraceOptions } from '../trace.js';

/** Opens a file, or `-` for standard input, plain or gzipped, and detects its format from its start. */
export async function openTrace(path: string, options: TraceOptions = {}): Promise<Trace> {
  return readTrace(await TraceSource.open(path, options.name), options);
}

export async function readTrace(source: TraceSource, options: TraceOptions): Promise<Trace> {
  const blocks = source.blocks();
  const start: TextBlock[] = [];
  const sample = new Sample(start);
  try {
    for (let bytes = 0; bytes < SAMPLE_BYTES;) {
      const next = await blocks.next();
      if (next.done) break;
      start.push(next.value);
      bytes += next.value.bytes.length;
    }
    if (start.length > 0 && isBinary(start[0].bytes))
      throw new UnclearTrace('it is not text, so it is no trace that hibachi reads');
    if (sample.lines(BLANKS, 1).length === 0) throw new UnclearTrace('it is empty');
    const trace = new TextTrace(source, sample, chooseFormat(sample, options), options, blocks);
    if (source.rereadable) await blocks.return(undefined);
    return trace;
  } catch (error) {
    await blocks.return(undefined);
    throw explained(
      error,
      source.name,
      sample.eachRow(BLANKS, () => true),
    );
  }
}

function explained(error: unknown, name: string, linesRead: number): unknown {
  if (error instanceof UnclearTrace) return new HibachiError(`${name}: ${error.message}`);
  if (!(error instanceof EndlessLine)) return error;
  const cause = `it has no end within ${formatSize(MAX_LINE_BYTES)}: check that this is a trace in text form`;
  return new HibachiError(`${name}, line ${linesRead + 1}: ${cause}`);
}

class TextTrace implements Trace {
  readonly name: string;
  readonly format: string;
  private pass: Pass;
  private passes = 0;

  constructor(
    private readonly source: TraceSource,
    private readonly sample: Sample,
    private readonly definition: TraceFormat,
    private readonly options: TraceOptions,
    /** What follows the sample. Only a pipe is read on from there. */
    private readonly rest: AsyncGenerator<TextBlock>,
  ) {
    this.name = source.name;
    this.format = definition.name;
    // Made now, so that a trace that needs another option is refused before any work starts.
    this.pass = this.newPass();
  }

  get findings(): RequestSink {
    return this.pass.sink;
  }

  async *batches(): AsyncGenerator<RequestBatch> {
    if (this.passes++ > 0) {
      if (!this.source.rereadable) throw new HibachiError(`${this.name} can be read only once: save it to a file`);
      this.pass = this.newPass();
    }
    const { pass, source } = this;
    const { sink } = pass;
    try {
      for await (const block of source.rereadable ? source.blocks() : this.sampleAndRest()) {
        sink.progress = source.progress;
        for (let at = 0; at < block.bytes.length && !sink.done;) {
          at = pass.parse(block, at);
          if (!sink.batch.full) continue;
          yield sink.batch;
          sink.batch.count = 0;
        }
        if (sink.done) break;
      }
      pass.finish();
    } catch (error) {
      throw explained(error, this.name, sink.line);
    }
    if (sink.batch.count > 0) yield sink.batch;
  }

  private newPass(): Pass {
    const sink = new RequestSink(this.options);
    const parser = this.definition.createParser(this.sample, this.options, sink);
    return new Pass(this.name, parser, sink, this.options.skipBadLines ?? false);
  }

  private async *sampleAndRest(): AsyncGenerator<TextBlock> {
    try {
      yield* this.sample.blocks;
      yield* this.rest;
    } finally {
      await this.rest.return(undefined);
    }
  }
}

class Pass {
  private readonly row: Row;
  private firstSkipped = '';

  constructor(
    private readonly name: string,
    private readonly parser: LineParser,
    readonly sink: RequestSink,
    private readonly skipBadLines: boolean,
  ) {
    this.row = new Row(parser.separator);
  }

  /** Reads lines from `start` until the block ends or the batch is full, and returns where it stopped. */
  parse(block: TextBlock, start: number): number {
    const { row, parser, sink } = this;
    const { batch } = sink;
    row.use(block.bytes);
    row.unterminated = block.unterminated;
    let at = start;
    while (at < block.bytes.length && !batch.full && !sink.done) {
      at = row.split(at);
      if (++sink.line < parser.firstLine || row.filled === 0 || row.isComment) continue;
      try {
        parser.parse(row);
      } catch (error) {
        if (!(error instanceof BadLine)) throw error;
        this.refuseLine(error.message);
      }
    }
    return at;
  }

  finish(): void {
    const { sink } = this;
    if (sink.skippedLines > 0) {
      const skipped = `bad lines skipped: ${sink.skippedLines}; the first is ${this.firstSkipped}`;
      if (sink.devices.length === 0) throw new UnclearTrace(`no request is left; ${skipped}`);
      sink.notes.push(skipped);
    }
    sink.finish();
  }

  private refuseLine(cause: string): void {
    const cut = this.row.unterminated ? 'the file ends in this line, which seems cut off: ' : '';
    const place = `line ${this.sink.line}: ${cut}${cause}`;
    if (!this.skipBadLines) {
      throw new HibachiError(`${this.name}, ${place}. Mend the line, or leave such lines out with --skip-bad-lines`);
    }
    if (this.sink.skippedLines++ === 0) this.firstSkipped = place;
  }
}

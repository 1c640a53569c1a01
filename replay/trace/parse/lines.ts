/** One pass over a trace in text form. */
import type { TextBlock } from '../input/text.js';
import { BadLine, type LineParser } from './format.js';
import { Row } from './row.js';
import type { RequestSink } from './sink.js';

/** Hands each line to the parser, and yields after each block and whenever the sink's batch is full. */
export async function* readLines(
  blocks: AsyncIterable<TextBlock>,
  parser: LineParser,
  sink: RequestSink,
): AsyncGenerator<void> {
  const row = new Row(parser.separator, parser.tabular);
  /** From a row whose quoted field may go on in the next block. */
  let held: TextBlock | undefined;

  function* read({ bytes, unterminated }: TextBlock, isLast: boolean): Generator<void> {
    row.use(bytes);
    held = undefined;
    for (let at = 0; at < bytes.length && !sink.done;) {
      at = parseRows(row, at, unterminated, isLast, parser, sink);
      if (sink.batch.full) yield;
      else if (row.quoteLeftOpen && !isLast) return void (held = { bytes: bytes.subarray(at), unterminated });
    }
  }

  for await (const block of blocks) {
    yield* read(held ? { ...block, bytes: Buffer.concat([held.bytes, block.bytes]) } : block, false);
    if (sink.done) return;
    yield;
  }
  if (held) yield* read(held, true);
}

/** Reads until the block ends, the batch is full or a row needs the next block, and returns where it stopped. */
function parseRows(
  row: Row,
  start: number,
  unterminated: boolean,
  isLast: boolean,
  parser: LineParser,
  sink: RequestSink,
): number {
  const { batch } = sink;
  const end = row.bytes.length;
  let at = start;
  while (at < end && !batch.full && !sink.done) {
    const next = row.split(at);
    if (row.quoteLeftOpen && !isLast) break;
    at = next;
    row.unterminated = unterminated && at >= end;
    if (++sink.line >= parser.firstLine && row.filled > 0 && !row.isComment) {
      try {
        parser.parse(row);
      } catch (error) {
        if (!(error instanceof BadLine)) throw error;
        const cut = row.unterminated ? 'the file ends in this line, which seems cut off: ' : '';
        const column = parser.tabular && error.field !== undefined ? `column ${error.field + 1} of ` : '';
        sink.refuse(`line ${sink.line}: ${cut}${error.message}`, `Mend ${column}the line`);
      }
    }
    sink.line += row.innerLineEnds;
  }
  return at;
}

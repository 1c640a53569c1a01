/** From bytes to UTF-8 text in blocks of whole lines. */
import { DecodeStream } from 'encoding-sniffer';

export const MAX_LINE_BYTES = 64 * 1024;
const LF = 0x0a;
const CR = 0x0d;
const ESCAPE = 0x1b;
const COLOUR_CODE = new RegExp(`${String.fromCharCode(ESCAPE)}\\[[\\d;]*[mK]`, 'g');

/** Each matches a file's first bytes, in hexadecimal. */
const FOREIGN_FILES: readonly (readonly [magic: RegExp, description: string])[] = [
  [/^504b0304/, 'a zip file or a workbook: unpack it, or save it as CSV'],
  [/^d0cf11e0/, 'an Excel workbook: save it as CSV'],
  [/^377abcaf271c/, 'packed with 7-Zip: unpack it'],
  [/^04224d18/, 'packed with lz4: pipe it in with lz4cat, and give - as the trace'],
  [/^50455246494c4532/, "perf's binary output: turn it into text with perf script"],
  [/^(fffe0000|0000feff|((?!00)..000000){4}|(000000(?!00)..){4})/, 'in UTF-32: save it as UTF-8'],
  [/^(((?!00)..00){4}|(00(?!00)..){4})/, 'in UTF-16 with no byte-order mark: save it as UTF-8'],
];

/** Whole lines. The last byte is always a line end, so a scan needs no other bound. */
export interface TextBlock {
  readonly bytes: Buffer;
  /** The block ends with the file's last line, and that line's end was added here. */
  readonly unterminated: boolean;
}

/** The reader knows the line's number, and puts it in the message. */
export class EndlessLine extends Error {}

/** What a file is and what to do with it, if it is of a kind that people mistake for a trace that can be read. */
export function describeForeignFile(start: Buffer): string | undefined {
  return FOREIGN_FILES.find(([magic]) => magic.test(start.toString('hex', 0, 16)))?.[1];
}

/** A tenth of random bytes are control characters; a stray one in a text is its line's problem. */
export function isBinary(text: Buffer): boolean {
  const start = text.subarray(0, 4096);
  return start.filter((byte) => byte < 0x09 || (byte > CR && byte < 0x20)).length > start.length / 20;
}

export async function* textBlocks(chunks: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<TextBlock> {
  let rest: Buffer = Buffer.alloc(0);
  for await (const text of decoded(chunks)) {
    const bytes = rest.length === 0 ? Buffer.from(text) : Buffer.concat([rest, Buffer.from(text)]);
    // A CR at the very end waits, since its LF may come next.
    const end = bytes.lastIndexOf(LF) + 1 || bytes.subarray(0, -1).lastIndexOf(CR) + 1;
    if (end > 0) yield blockOf(bytes.subarray(0, end), false);
    rest = bytes.subarray(end);
    if (rest.length > MAX_LINE_BYTES && !rest.subarray(0, -1).includes(CR)) throw new EndlessLine();
  }
  const end = rest.lastIndexOf(CR) + 1;
  if (end > 0) yield blockOf(rest.subarray(0, end), false);
  if (end < rest.length) yield blockOf(Buffer.concat([rest.subarray(end), Buffer.of(LF)]), true);
}

/** A terminal's log, or grep's output, may have colours in it. */
function blockOf(lines: Buffer, unterminated: boolean): TextBlock {
  const bytes = lines.includes(ESCAPE) ? Buffer.from(lines.toString().replace(COLOUR_CODE, '')) : lines;
  return { bytes, unterminated };
}

/** UTF-8, unless a byte-order mark says UTF-16. */
async function* decoded(chunks: AsyncIterable<Buffer> | Iterable<Buffer>): AsyncGenerator<string> {
  // As the transport's label, UTF-8 also overrules any `<meta charset>` that the text happens to hold.
  const decoder = new DecodeStream({ transportLayerEncodingLabel: 'utf-8' });
  // A pipeline would read ahead, and so wait on an idle pipe after the last request that is wanted.
  for await (const chunk of chunks) {
    decoder.write(chunk);
    yield (decoder.read() as string | null) ?? '';
  }
  yield* decoder.end() as AsyncIterable<string>;
}

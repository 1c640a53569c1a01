/** The files of a tar archive, as streams. Nothing is written to disk. */
import { Readable } from 'node:stream';
import { hasMagic, type Chunks } from './chunks.js';
import { damagedFile } from './decompress.js';

export const TAR_BLOCK_BYTES = 512;
/** An archive ends with two blocks of zeroes. */
const END_BYTES = 2 * TAR_BLOCK_BYTES;

export interface TarMember {
  /** Its place among the files, since a name may repeat. */
  readonly index: number;
  readonly name: string;
  /** Valid until the next member is asked for. What is left unread is passed over. */
  readonly chunks: Chunks;
}

export function isTar(start: Buffer): boolean {
  return hasMagic(start, 257, '757374617200') || hasMagic(start, 257, '7573746172202000');
}

/** Ends in an error if the archive is damaged or cut off, even between two files. */
export async function* membersOf(archive: Chunks, archiveName: string): AsyncGenerator<TarMember> {
  const extractor = (await import('tar-stream')).extract();
  const explain = (error: unknown): Error => damagedFile(archiveName, 'tar archive', error);
  let [totalBytes, lastEndBytes] = [0, 0];
  let tail: Buffer = Buffer.alloc(0);
  const input = Readable.from(archive)
    .on('data', (chunk: Buffer) => {
      totalBytes += chunk.length;
      tail = Buffer.concat([tail, chunk.subarray(-END_BYTES)]).subarray(-END_BYTES);
    })
    .on('error', (error) => extractor.destroy(error));
  const entries = extractor[Symbol.asyncIterator]();
  input.pipe(extractor as unknown as NodeJS.WritableStream);
  try {
    let index = 0;
    for await (const entry of { [Symbol.asyncIterator]: () => entries }) {
      const { name, size, type } = entry.header;
      lastEndBytes = entry.offset + TAR_BLOCK_BYTES + size;
      const content = explaining(entry as AsyncIterable<Buffer>, explain);
      if (type === 'file' || type === 'contiguous-file') {
        yield { index: index++, name: name.replace(/^\.\//, ''), chunks: keptOpen(content) };
      }
      while (!(await content.next()).done);
    }
    if (totalBytes < lastEndBytes + END_BYTES || tail.some((byte) => byte !== 0)) throw new Error('unexpected end');
  } catch (error) {
    throw explain(error);
  } finally {
    input.destroy();
  }
}

async function* explaining(chunks: AsyncIterable<Buffer>, explain: (error: unknown) => Error): AsyncGenerator<Buffer> {
  try {
    yield* chunks;
  } catch (error) {
    throw explain(error);
  }
}

/** Closing one member's stream would close the whole archive, so its reader may only stop. */
function keptOpen(content: Chunks): Chunks {
  return {
    next: () => content.next(),
    return: () => Promise.resolve({ done: true, value: undefined }),
    [Symbol.asyncIterator]() {
      return this;
    },
  };
}

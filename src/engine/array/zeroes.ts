/** One pass of write-back over a volume's ranges of zeroes, in rounds that each end with a flush of the array. */
import { asBlockError, type BlockError } from '../../base/errors.js';
import { PAGE_BYTES } from '../../block/page.js';
import { ZeroKind, type ZeroRange } from '../../store/store.js';
import { BATCH_TIME_MS, type BatchParts, type BatchWatcher } from './batch.js';

/** The longest requests to the array. Each must end within the time limit. */
export const MAX_ZERO_BYTES = 64 * 2 ** 20;
export const MAX_TRIM_BYTES = 2 ** 30;
const MAX_PIECES_IN_FLIGHT = 4;

export function piecePagesOf(kind: ZeroKind): number {
  return (kind === ZeroKind.Trim ? MAX_TRIM_BYTES : MAX_ZERO_BYTES) / PAGE_BYTES;
}

export interface ZeroParts extends BatchParts {
  readonly zeroPiecePages: (kind: ZeroKind) => number;
}

export class ZeroPass {
  private error: BlockError | undefined;
  private leftSome = false;

  constructor(
    private readonly parts: ZeroParts,
    private readonly watcher: BatchWatcher,
  ) {}

  /** Gives a try to every range that is there at the call. Resolves to the array's error, if it refused any. */
  async run(): Promise<BlockError | undefined> {
    const { pages, zeroPiecePages } = this.parts;
    const endKey = pages.zeroRanges.at(-1)?.endKey ?? 0;
    do {
      this.leftSome = false;
      for (let key = pages.firstKey; key < endKey && !this.watcher.isStopped();) {
        key = await this.round(await pages.beginZeroes(key, zeroPiecePages));
      }
    } while (this.leftSome && !this.error && !this.watcher.isStopped());
    return this.error;
  }

  /** Writes the first pieces, and gives the key to go on from. An array that takes none of them gets no more. */
  private async round(pieces: readonly ZeroRange[]): Promise<number> {
    const { pages, array, pace, clock } = this.parts;
    const [epoch, endMs] = [array.epoch, clock.nowMs() + BATCH_TIME_MS];
    const errors: (BlockError | undefined)[] = [];
    while (errors.length < pieces.length && clock.nowMs() < endMs && !this.watcher.isStopped()) {
      const next = pieces.slice(errors.length, errors.length + Math.min(MAX_PIECES_IN_FLIGHT, pace.depth()));
      errors.push(...(await Promise.all(next.map((piece) => this.write(piece).then(() => undefined, asBlockError)))));
      if (errors.at(-1) === undefined) this.watcher.progressed(0);
    }
    if (errors.length === 0 || this.watcher.isStopped()) return Infinity;
    const flushError = await this.flushArray(epoch).then(() => undefined, asBlockError);
    if (this.watcher.isStopped()) return Infinity;
    let tookAny = false;
    for (const [index, piece] of pieces.slice(0, errors.length).entries()) {
      // A trim is only advice, so one that fails must not keep back the pages over it.
      const error = piece.kind === ZeroKind.Trim ? undefined : (errors[index] ?? flushError);
      this.error = error ?? this.error;
      tookAny ||= !error;
      if (!pages.finishZeroes(piece, error)) this.leftSome = true;
    }
    return tookAny ? pieces[errors.length - 1].endKey : Infinity;
  }

  private write({ firstKey, endKey, kind }: ZeroRange): Promise<void> {
    const { pages, array } = this.parts;
    const [offsetBytes, lengthBytes] = [(firstKey - pages.firstKey) * PAGE_BYTES, (endKey - firstKey) * PAGE_BYTES];
    if (kind === ZeroKind.Trim) return array.trim(offsetBytes, lengthBytes);
    return array.write(offsetBytes, lengthBytes, undefined, kind === ZeroKind.Allocated);
  }

  private flushArray(epoch: number): Promise<void> {
    return this.parts.array.flushSince(epoch);
  }
}

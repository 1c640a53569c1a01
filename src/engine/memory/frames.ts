import { allocateAligned } from '../../linux/aligned.js';
import { PAGE_BYTES } from '../../block/page.js';

export const NO_FRAME = -1;

/** A `Buffer` stops at 4 GiB, so DRAM comes in arenas of 1 GiB. */
const ARENA_FRAMES = 2 ** 18;

/** How many frames after this one a view of it may reach into. */
export function framesAfter(frame: number): number {
  return ARENA_FRAMES - 1 - (frame % ARENA_FRAMES);
}

/** Pages of DRAM. Free frames are chained through their own first bytes, and cost no bookkeeping. */
export class Frames {
  private readonly arenas: ArrayBuffer[] = [];
  private readonly words: Int32Array[] = [];
  private firstFree = NO_FRAME;
  private touched = 0;

  constructor(readonly count: number) {
    for (let first = 0; first < count; first += ARENA_FRAMES) {
      const arena = allocateAligned(Math.min(ARENA_FRAMES, count - first) * PAGE_BYTES).buffer as ArrayBuffer;
      this.arenas.push(arena);
      this.words.push(new Int32Array(arena));
    }
  }

  take(): number {
    const frame = this.firstFree;
    if (frame === NO_FRAME) return this.touched < this.count ? this.touched++ : NO_FRAME;
    this.firstFree = this.words[Math.floor(frame / ARENA_FRAMES)][(frame % ARENA_FRAMES) * (PAGE_BYTES / 4)];
    return frame;
  }

  give(frame: number): void {
    this.words[Math.floor(frame / ARENA_FRAMES)][(frame % ARENA_FRAMES) * (PAGE_BYTES / 4)] = this.firstFree;
    this.firstFree = frame;
  }

  freeAll(): void {
    this.firstFree = NO_FRAME;
    this.touched = 0;
  }

  view(frame: number, fromByte = 0, toByte = PAGE_BYTES): Uint8Array {
    const arena = this.arenas[Math.floor(frame / ARENA_FRAMES)];
    return new Uint8Array(arena, (frame % ARENA_FRAMES) * PAGE_BYTES + fromByte, toByte - fromByte);
  }
}

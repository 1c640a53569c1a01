import { constants } from 'node:buffer';
import { HibachiError } from '../base/errors.js';
import { native } from './native.js';
import { formatSize } from '../base/units.js';

const ARENA_FROM_BYTES = 64 * 1024;

const arenas = new Set<WeakRef<ArrayBufferLike>>();
const collected = new FinalizationRegistry<WeakRef<ArrayBufferLike>>((arena) => arenas.delete(arena));
let locking = false;

/**
 * Zeroed memory that starts on a page, as direct I/O needs, and at byte 0 of its own `ArrayBuffer`. A large one takes
 * room only as it is touched. Allocating costs microseconds: do it at start, not for each request.
 */
export function allocateAligned(lengthBytes: number): Buffer {
  if (lengthBytes === 0) return Buffer.alloc(0);
  if (lengthBytes > constants.MAX_LENGTH) throw new RangeError(`a buffer cannot hold ${lengthBytes} bytes`);
  const memory = native().allocateAligned(lengthBytes);
  if (!memory) throw new HibachiError(`cannot allocate ${formatSize(lengthBytes)}: free memory, or use less --dram`);
  if (lengthBytes >= ARENA_FROM_BYTES) {
    const arena = new WeakRef(memory.buffer);
    arenas.add(arena);
    collected.register(memory.buffer, arena);
    if (locking) native().lockMemory(memory);
  }
  return memory;
}

/** Keeps large aligned buffers out of swap, later ones too where the limit allows. Gives the bytes left unlocked. */
export function lockArenas(): number {
  locking = true;
  let unlockedBytes = 0;
  for (const arena of arenas) {
    const memory = arena.deref();
    if (memory && native().lockMemory(new Uint8Array(memory)) < 0) unlockedBytes += memory.byteLength;
  }
  return unlockedBytes;
}

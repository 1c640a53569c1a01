import { constants } from 'node:buffer';
import { HibachiError } from './errors.js';
import { native } from './native.js';
import { formatSize } from './units.js';

/**
 * Zeroed memory that starts on a page, as direct I/O needs, and at byte 0 of its own `ArrayBuffer`. A large one takes
 * room only as it is touched. Allocating costs microseconds: do it at start, not for each request.
 */
export function allocateAligned(lengthBytes: number): Buffer {
  if (lengthBytes === 0) return Buffer.alloc(0);
  if (lengthBytes > constants.MAX_LENGTH) throw new RangeError(`a buffer cannot hold ${lengthBytes} bytes`);
  const memory = native().allocateAligned(lengthBytes);
  if (!memory) throw new HibachiError(`cannot allocate ${formatSize(lengthBytes)}: free memory, or use less --dram`);
  return memory;
}

/**
 * A last line with no line end is either how an editor saved the file or where a copy stopped. If the file ends inside
 * a value that matters, the value is taken only if it looks whole, and the user hears of it either way.
 */
import { SECTOR_BYTES } from '../../../src/block/sectors.js';
import { BadLine } from './format.js';
import type { RequestSink } from './sink.js';

export function acceptUnterminated(sink: RequestSink, what: string, looksWhole: boolean): void {
  if (!looksWhole) throw new BadLine(`its ${what} looks too short (if it is right, end the line)`);
  sink.notes.push(`line ${sink.line} has no line end: if the file was cut off there, its ${what} is wrong`);
}

export function isWholeSectors(lengthBytes: number): boolean {
  return lengthBytes % SECTOR_BYTES === 0;
}

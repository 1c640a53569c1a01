/**
 * What a replay writes. Each sector of 512 bytes names its place and the write that made it, so that it can be judged
 * alone, even by a later run. In 32-bit words:
 *
 *     0, 1      "hibachi\n"
 *     2, 3      its byte offset on the target
 *     4         generation: 0 for a prefill, else the write's number in its run
 *     5         seed: tells runs, and prefills for different traces, apart
 *     6-125     noise that follows from the words above
 *     126, 127  "hibachi\n"
 */
import { mix32 } from '../../src/base/random.js';
import { SECTOR_BYTES } from '../../src/block/sectors.js';

export const SECTOR_WORDS = SECTOR_BYTES / 4;
export const PREFILL_GENERATION = 0;

const [MARK_LOW, MARK_HIGH] = new Int32Array(new TextEncoder().encode('hibachi\n').buffer);
const NOISE_START = 6;
const NOISE_END = SECTOR_WORDS - 2;

export interface Stamp {
  readonly offsetBytes: number;
  readonly generation: number;
  readonly seed: number;
}

/** Fills the sector that starts at word `at`. */
export function stampSector(
  words: Int32Array,
  at: number,
  offsetBytes: number,
  generation: number,
  seed: number,
): void {
  const high = Math.floor(offsetBytes / 2 ** 32);
  const low = offsetBytes - high * 2 ** 32;
  words[at] = words[at + NOISE_END] = MARK_LOW;
  words[at + 1] = words[at + NOISE_END + 1] = MARK_HIGH;
  words[at + 2] = low;
  words[at + 3] = high;
  words[at + 4] = generation;
  words[at + 5] = seed;
  const key = mix32(mix32(mix32(mix32(low) ^ high) ^ generation) ^ seed);
  for (let word = NOISE_START; word < NOISE_END; word++) words[at + word] = mix32(key ^ Math.imul(word, 0x9e3779b9));
}

const expected = new Int32Array(SECTOR_WORDS);

export function hasStamp(
  words: Int32Array,
  at: number,
  offsetBytes: number,
  generation: number,
  seed: number,
): boolean {
  stampSector(expected, 0, offsetBytes, generation, seed);
  for (let word = 0; word < SECTOR_WORDS; word++) if (words[at + word] !== expected[word]) return false;
  return true;
}

/** What a sector says of itself. With a mark at each end, damage to one end still leaves it known as ours. */
export function readStamp(words: Int32Array, at: number): Stamp | 'damaged' | 'foreign' {
  const marked = (word: number): boolean => words[at + word] === MARK_LOW && words[at + word + 1] === MARK_HIGH;
  if (!marked(0) && !marked(NOISE_END)) return 'foreign';
  const offsetBytes = (words[at + 3] >>> 0) * 2 ** 32 + (words[at + 2] >>> 0);
  const [generation, seed] = [words[at + 4] >>> 0, words[at + 5] >>> 0];
  return hasStamp(words, at, offsetBytes, generation, seed) ? { offsetBytes, generation, seed } : 'damaged';
}

export function describeSector(words: Int32Array, at: number, offsetBytes: number, seed: number): string {
  const stamp = readStamp(words, at);
  if (stamp === 'damaged') return 'damaged data';
  if (stamp === 'foreign') return words.subarray(at, at + SECTOR_WORDS).some(Boolean) ? 'unknown data' : 'zeroes';
  if (stamp.offsetBytes !== offsetBytes) return `the data of offset ${stamp.offsetBytes}`;
  if (stamp.generation === PREFILL_GENERATION) return 'a prefill';
  return `write ${stamp.generation}${stamp.seed === seed ? '' : ' of another run'}`;
}

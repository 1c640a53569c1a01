/** Small text files that people write by hand. */
import { closeSync, openSync, readSync } from 'node:fs';
import { messageOf, UsageError } from './errors.js';
import { formatSize } from './units.js';

const MAX_BYTES = 64 * 1024;

/** The lines of a file, whatever its encoding and line ends. `what` and `flag` name it in errors, which quote no content. */
export function readLines(path: string, what: string, flag: string): string[] {
  const buffer = Buffer.alloc(MAX_BYTES + 1);
  let bytes = 0;
  try {
    const fd = openSync(path, 'r');
    try {
      for (let got = -1; got !== 0 && bytes < buffer.length; bytes += got) {
        got = readSync(fd, buffer, bytes, buffer.length - bytes, null);
      }
    } finally {
      closeSync(fd);
    }
  } catch (error) {
    throw new UsageError(`cannot read the ${what} ${path} (${messageOf(error)}): check ${flag}`);
  }
  if (bytes > MAX_BYTES) {
    throw new UsageError(`${path} is over ${formatSize(MAX_BYTES)}, too long for the ${what}: check ${flag}`);
  }
  return decode(buffer.subarray(0, bytes)).split(/\r\n|\r|\n/);
}

/** Such a file starts with an ASCII character, so a zero beside it gives UTF-16 away even without a mark. */
function decode(bytes: Buffer): string {
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0) return new TextDecoder('utf-16le').decode(bytes);
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return new TextDecoder('utf-16be').decode(bytes);
  try {
    return new TextDecoder('utf-8', { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder('windows-1252').decode(bytes);
  }
}
